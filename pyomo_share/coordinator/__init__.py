"""What all methods share: the loop, the shared rows, shortages and final times."""
