"""One solve from end to end: it connects the stages, each of which knows only the one before it."""
