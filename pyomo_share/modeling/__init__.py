"""Annotations that users put on a Pyomo model, and the transformation that acts on them."""
