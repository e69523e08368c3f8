"""What an agent asks of a solver."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from pyomo_share.arrays import Vector, largest
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Quote, Status
from pyomo_share.tolerances import NEGLIGIBLE


class Scales(NamedTuple):
    """Typical magnitudes. A solver divides by them, and errors are measured against them."""

    variable: Vector
    row: Vector
    use: Vector
    cost: float  # zero for a sub-system that has no cost and pays no price
    as_modelled: bool = False  # they are the modeller's own, and a solver is to keep to its own defaults

    def cost_under(self, price: Vector) -> float:
        return max(self.cost, largest(price * self.use))


class Goal(NamedTuple):
    """What to minimise: a Quote, and optionally `stiffness / 2` times the scaled distance to `centre`."""

    quote: Quote
    with_cost: bool = True
    stiffness: float = 0.0
    centre: Vector | None = None

    def value(self, problem: Problem, x: Vector) -> float:
        """Without the proximal term."""
        (price, penalty, target), outputs = self.quote, problem.outputs(x)
        use = outputs[problem.nlp.row_count : -1]
        return float(self.with_cost * outputs[-1] + price @ use + penalty @ (use - target) ** 2 / 2)

    def scale(self, scales: Scales) -> float:
        """The order of magnitude of this objective. Only a very stiff penalty sets it."""
        price, penalty, _ = self.quote
        if scales.as_modelled:
            return scales.cost
        own = max(scales.cost * self.with_cost, largest(price * scales.use))
        return max(own, NEGLIGIBLE * largest(penalty * scales.use**2)) or 1.0


class Member(NamedTuple):
    """A sub-system, as part of a monolithic solve."""

    problem: Problem
    scales: Scales
    point: Point


class SharedRows(NamedTuple):
    """What a monolithic solve adds to the sub-systems."""

    lower: Vector
    upper: Vector
    scale: Vector
    cost_scale: float


class WholeResult(NamedTuple):
    status: Status
    price: Vector
    points: list[Point]  # empty if the solve left nothing worth keeping
    hit_iteration_limit: bool = False


class LocalSolver(Protocol):
    def solve(
        self, problem: Problem, scales: Scales, goal: Goal, start: Point, warm: bool, deadline: Deadline
    ) -> tuple[Status, Point]:
        """Minimise the goal. With `warm`, the multipliers of `start` are those of a nearby solution."""
        ...

    def solve_whole(
        self, members: Sequence[Member], shared: SharedRows, max_iter: int, deadline: Deadline
    ) -> WholeResult:
        """Minimise the sum of the costs under the shared rows."""
        ...
