"""The orders of magnitude by which every stage tells large from small. Use one before adding a constant."""

import sys

# In the model's own units.
INFINITE = 1e19  # as in IPOPT, a limit this far out is none
NO_LIMIT = 1e9  # modellers write this for "none", so a limit from here on says nothing of any size

# All the rest are multiples of a scale, and so hold in any units.
FAR = 1e6  # a solver is spared such a limit, which would only cost it digits
DISTANT = 1e4  # a limit this far away should change nothing, and use this large calls for new scales
OUTGROWN = 1e3  # a value or an error this large has left the range that its scale was meant for
HEADROOM = 100.0  # a scale may be this far off. Sizes that differ by more are of different kinds
STEEPEST = 100.0  # the largest gradient of a scaled function, as in IPOPT
TO_BOUNDARY = 0.995  # of the way to a limit: how far a predictor-corrector step goes
ROUGH = 0.1  # a point with a larger error says nothing of the solution
NEGLIGIBLE = 1e-3  # a share this small counts for nothing beside the whole
SLACK = 1e-6  # a larger violation or loss is more than a solver's own error
NOISE = 1e-7  # what a solver leaves of a value that is zero, or of a row that holds
RIDGE = 1e-8  # a proximal term that makes a singular system regular, and moves no solution
CANCELLED = 1e-10  # what a long computation leaves of terms that cancel
ROUNDING = 1e-12  # what a single sum leaves of them
SHARPEST = 10 * sys.float_info.epsilon  # the least difference that arithmetic can be trusted to show

# Where the faster way of computing changes.
LARGE = 50_000  # entries: arithmetic on this many outweighs Python's overhead, and still fits the cache
WIDE = 500  # shared rows: with more, a dense square matrix of them is slower than a sparse one
