"""Agents: each holds one sub-system and answers the coordinator's messages."""
