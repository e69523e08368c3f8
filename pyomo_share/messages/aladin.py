"""The messages of ALADIN."""

from typing import NamedTuple

from pyomo_share.arrays import Index, Vector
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


class Nonzeros(NamedTuple):
    """A sparse matrix."""

    row: Index
    column: Index
    value: Vector


class LocalModel(NamedTuple):
    """A quadratic program for the sub-system's step, in coordinates of its own choosing."""

    status: Status
    use: Vector
    stationarity: float
    cost: float
    cost_scale: float
    gradient: Vector
    hessian: Nonzeros  # both triangles
    convexifier: Vector  # what its diagonal lacks to make it convex
    use_jacobian: Nonzeros
    limit_jacobian: Nonzeros  # the local rows are `limit_lower <= limit_jacobian @ step <= limit_upper`
    limit_lower: Vector
    limit_upper: Vector
    step_lower: Vector
    step_upper: Vector
