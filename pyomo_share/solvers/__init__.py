"""From a program to a point."""
