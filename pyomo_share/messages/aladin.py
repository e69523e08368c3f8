"""The messages of ALADIN."""

from typing import NamedTuple

from pyomo_share.arrays import Matrix, Vector
from pyomo_share.messages import Status


class Propose(NamedTuple):
    """Minimise `cost + price . use` near a point, and describe the surroundings in a LocalModel.

    The point is `step` away from the last accepted model. `accept` first makes the latest model that one.
    `stiffness` is the weight of the squared distance, relative to the sub-system's own scales.
    """

    price: Vector
    stiffness: float
    step: Vector | None
    accept: bool
    cost_scale: float  # for a sub-system that has no cost of its own to measure by


class LocalModel(NamedTuple):
    """A convex quadratic model, in coordinates that keep the local equalities and diagonalise the Hessian."""

    status: Status
    use: Vector
    stationarity: float
    cost: float
    cost_scale: float
    gradient: Vector
    curvature: Vector
    use_jacobian: Matrix
    limit_jacobian: Matrix  # the local inequalities are `limit_lower <= limit_jacobian @ step <= limit_upper`
    limit_lower: Vector
    limit_upper: Vector
