"""Stabilised Dantzig-Wolfe decomposition, and the recovery of plans from its columns."""
