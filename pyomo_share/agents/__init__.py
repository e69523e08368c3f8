"""The sub-systems' side: plans, scaling, the optimality test, and their half of each method."""
