"""The messages of column generation. A column is one plan of one sub-system, as the coordinator sees it."""

from typing import NamedTuple

from pyomo_share.arrays import Index, Vector
from pyomo_share.messages import Status

FRACTIONAL = -1  # the pattern of a column that is only a plan of the continuous relaxation


class Column(NamedTuple):
    """The sub-system keeps the plan itself, under `number`."""

    number: int
    pattern: int  # equal for plans whose integer variables are equal, which can therefore be blended
    use: Vector
    cost: float
    is_ray: bool = False  # not a plan, but a change that can be added to any plan, any number of times


class Gauge(NamedTuple):
    """The reply is a float: one of the smaller terms of the cost, or zero if there is no cost."""


class Price(NamedTuple):
    """Minimise `cost + price . use`. The reply is a Proposal."""

    price: Vector
    with_cost: bool
    is_relaxed: bool  # integer variables may take any value
    allowance: float  # the search may end this far from its bound
    seconds: float  # for all sub-systems of one process together


class Proposal(NamedTuple):
    status: Status
    bound: float  # proved at this very price: no plan does better. -inf where nothing is proved
    columns: tuple[Column, ...]  # the best first


class Blend(NamedTuple):
    """Add up columns with these weights. The reply is a Column, or None if that is no feasible plan."""

    numbers: Index
    weights: Vector


# Between the sub-systems and whoever holds their models. No method sends these.


class Recall(NamedTuple):
    """The reply is a Matrix, with the unknowns of each of these columns as a row."""

    numbers: Index


class Submit(NamedTuple):
    """Make a column of these unknowns. The reply is as to a Blend."""

    x: Vector


class Adopt(NamedTuple):
    """Make a column the current plan. There is no reply."""

    number: int
