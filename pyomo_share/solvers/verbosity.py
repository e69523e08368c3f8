"""Solvers are silent, but for those that are built and run while a user asks for their log."""

from contextvars import ContextVar

VERBOSE = ContextVar("verbose", default=False)
