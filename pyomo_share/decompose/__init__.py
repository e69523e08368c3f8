"""From a Pyomo model to sub-systems made of plain data."""
