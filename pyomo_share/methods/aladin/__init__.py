"""ALADIN."""
