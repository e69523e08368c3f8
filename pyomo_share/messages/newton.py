"""The messages of the interior-point method.

A sub-system stands at one point and tries others from there. It moves to the last one that it has tried when
it gets a NewtonShift, or a NewtonStep that is not `corrected`. In place of a Linearisation it replies None if
it cannot be evaluated at the point.
"""

from typing import NamedTuple

from pyomo_share.arrays import Index, Matrix, Vector


class NewtonStart(NamedTuple):
    """Set up the barrier problem at the current plan. The reply is a Linearisation.

    Unless the start is `warm`, its Sensitivity is that of the least-squares problem for the multipliers.
    """

    price: Vector
    barrier: float
    cost_scale: float
    use_scale: Vector
    relaxation: float  # of every limit, relative to its size
    warm: bool
    sparse: bool  # send every slope as a SparseSlope


class NewtonEstimate(NamedTuple):
    """Take the least-squares multipliers that go with these prices. The reply is a Linearisation."""

    price: Vector


class NewtonShift(NamedTuple):
    """Add `shift` to the diagonal of the Hessian. The reply is a Linearisation."""

    shift: float
    barrier: float


class NewtonStep(NamedTuple):
    """Find the step that goes with this change in price. The reply is a Trial.

    Try `length` of it, or as much as the limits allow.
    """

    price_change: Vector
    barrier: float
    length: float
    corrected: bool  # as the last NewtonCorrection has prepared it


class NewtonTrial(NamedTuple):
    """Try these shares of the step. The reply is a Trial."""

    lengths: Vector
    corrected: bool


class NewtonCorrection(NamedTuple):
    """Prepare a second-order correction of the last trial. The reply is a Vector that stands for `drift`."""


class NewtonRestore(NamedTuple):
    """Minimise the violation instead of the cost. The reply is a Linearisation."""

    barrier: float


class NewtonResume(NamedTuple):
    """Minimise the cost again, from the last trial. The reply is as to a NewtonStart that is not warm."""

    barrier: float


class NewtonRetreat(NamedTuple):
    """No trial was accepted, so make the point before them the current plan again. There is no reply."""


class Merit(NamedTuple):
    """What the filter judges a point by. Its barrier cost is `cost + barrier * nearness`."""

    violation: float  # summed over the rows, each in its scale
    cost: float
    nearness: float  # to the limits: minus the logarithms of the gaps


class Residuals(NamedTuple):
    """Of the local KKT conditions, in the sub-system's scales."""

    stationarity: float
    feasibility: float
    least_product: float  # of a limit's gap and its multiplier; infinite if there are no limits
    largest_product: float
    mean_product: float  # zero if there are no limits
    gap: float  # their sum over the limits that bind: the cost that the barrier still adds


class SparseSlope(NamedTuple):
    """The slope `-A inverse(K) A'` as the lower triangle of `[[K, A'], [A, 0]]`. K is the KKT matrix."""

    row: Index
    column: Index
    entries: Vector
    size: int  # of K
    negatives: int  # among its eigenvalues


class Sensitivity(NamedTuple):
    """The Newton step changes use by `drift + barrier * centring + slope @ price_change`."""

    drift: Vector
    centring: Vector
    slope: Matrix | SparseSlope
    concave: int  # the number of directions along the local rows in which the Lagrangian curves down


class Linearisation(NamedTuple):
    """A sub-system at one point."""

    use: Vector
    merit: Merit
    model_merit: Merit  # the same, except during restoration
    residuals: Residuals
    sensitivity: Sensitivity


class Trial(NamedTuple):
    """A step, and the points that were tried along it."""

    longest: float  # the share of the step that stays inside the limits; zero if there is no step
    descent: float  # the derivative of the barrier cost along it
    size: float  # the largest relative change in a variable
    reached: Linearisation | None  # at the first length
    merits: Matrix  # a Merit for each further length, with an infinite violation where there is none
    uses: Matrix  # and the use there
