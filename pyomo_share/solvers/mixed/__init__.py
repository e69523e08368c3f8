"""Solves programs with integer variables, and proves bounds on them."""
