"""The messages of the interior-point method."""

from typing import NamedTuple

from pyomo_share.arrays import Matrix, Vector
from pyomo_share.messages import Status


class NewtonStart(NamedTuple):
    """Set up the barrier problem at the current plan. The reply is a Sensitivity."""

    price: Vector
    barrier: float
    cost_scale: float


class Lengths(NamedTuple):
    """Shares of a Newton step, for the variables and for the multipliers of their limits."""

    primal: float
    dual: float


class NewtonTrial(NamedTuple):
    """The reply is the Lengths that the sub-system would take towards these prices and this barrier."""

    price: Vector
    barrier: float


class NewtonStep(NamedTuple):
    """Take that step, by the sub-system's own Lengths unless given. The reply is a new Sensitivity."""

    price: Vector
    barrier: float
    lengths: Lengths | None


class Sensitivity(NamedTuple):
    """The Newton step changes use by `drift + barrier * centring + slope @ (change in price)`."""

    status: Status
    use: Vector
    drift: Vector
    centring: Vector
    slope: Matrix
    error: float  # of the local KKT conditions, apart from complementarity
    gap: float  # the sum of all complementarity products
    pairs: int  # their number
    length: float  # of the step just taken
