"""An Nlp with the numbers and limits of one sub-system."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_share.arrays import Vector, without_beyond
from pyomo_share.backends.nlp import Nlp, Slope
from pyomo_share.decompose.parts import Part
from pyomo_share.numerics.barrier import KAPPA_1
from pyomo_share.tolerances import INFINITE


class Point(NamedTuple):
    """Unknowns and multipliers. A multiplier is positive where the upper limit binds."""

    x: Vector
    row_multipliers: Vector
    bound_multipliers: Vector


@dataclass(frozen=True)
class Problem:
    part: Part
    nlp: Nlp
    parameters: Vector
    start: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    horizon: tuple[int | None, bool]  # the arguments that it was posed with

    def outputs(self, x: Vector) -> Vector:
        return self.nlp.outputs(x, self.parameters)[0]

    def use(self, x: Vector) -> Vector:
        return self.outputs(x)[self.nlp.row_count : -1]

    def slope(self, point: Point, price: Vector) -> Slope:
        """The derivatives, with the Hessian of the Lagrangian."""
        weights = np.concatenate([point.row_multipliers, price, [1.0]])
        return Slope(*self.nlp.derivatives(point.x, self.parameters, weights))

    def lagrangian_terms(self, jacobian: Vector, multipliers: Vector, price: Vector) -> Vector:
        """What each nonzero of the Jacobian adds to the gradient of the Lagrangian without its bounds."""
        weights = np.concatenate([multipliers, price, [1.0]])[self.nlp.jacobian_pattern.row]
        with np.errstate(invalid="ignore"):
            return np.where(weights != 0, jacobian * weights, 0.0)

    def point_at(self, x: Vector) -> Point:
        """A point within the bounds, with no multipliers."""
        return Point(np.clip(x, self.lower, self.upper), np.zeros(self.nlp.row_count), np.zeros(len(x)))


class Backend(Protocol):
    """A way to turn parts into nonlinear programs."""

    def compile(self, part: Part) -> Nlp: ...

    def verify(self, problem: Problem, x: Vector) -> tuple[float, Nlp]:
        """The relative error of the backend's own approximation at x, and the Nlp to go on with."""
        ...


def pose(part: Part, nlp: Nlp, intervals: int | None = None, enforce: bool = False) -> Problem:
    """The problem of a part. With a free final time it runs for `intervals`, by default all.

    A horizon changes only parameters and limits, so nothing is differentiated again.
    """
    horizon = intervals, enforce
    row_lower = np.concatenate([part.row_lower, part.lower])
    row_upper = np.concatenate([part.row_upper, part.upper])
    lower, upper = np.full(nlp.size + 1, -np.inf), np.full(nlp.size + 1, np.inf)
    np.maximum.at(lower, nlp.alias, part.lower)  # the spare last entry takes those with no alias
    np.minimum.at(upper, nlp.alias, part.upper)
    lower, upper = lower[:-1], upper[:-1]

    timeline, parameters = part.structure.timeline, part.numbers
    ended = np.zeros(nlp.size, bool)
    if timeline and len(timeline.switches):
        intervals = intervals or timeline.intervals
        parameters = np.concatenate([parameters, np.arange(timeline.intervals) < intervals])
        after = np.append(timeline.interval >= intervals, False)  # the last entry serves STATIC
        ended = after[timeline.variable_point[nlp.variables]]
        off = np.concatenate([after[timeline.row_point], after[timeline.variable_point]])
        off[timeline.until_row] = not enforce
        row_lower[off], row_upper[off] = -np.inf, np.inf

    if nlp.integrates:
        parameters = np.concatenate(
            [parameters, np.nan_to_num(part.row_lower, neginf=0.0), np.diff(part.times)]
        )
    start = _start(part, nlp, parameters, lower, upper)
    lower, upper = np.where(ended, start, lower), np.where(ended, start, upper)
    limits = (
        *without_beyond(INFINITE, lower, upper),
        *without_beyond(INFINITE, row_lower[nlp.rows], row_upper[nlp.rows]),
    )
    return Problem(part, nlp, parameters, start, *limits, horizon)


def _start(part: Part, nlp: Nlp, parameters: Vector, lower: Vector, upper: Vector) -> Vector:
    """The model's values. Variables that have none get zero, or one where zero cannot be evaluated."""
    given = part.start[nlp.variables]
    for variable in np.flatnonzero((nlp.alias >= 0) & ~np.isnan(part.start)) if np.isnan(given).any() else ():
        if np.isnan(given[nlp.alias[variable]]):
            given[nlp.alias[variable]] = part.start[variable]
    plain = np.clip(np.nan_to_num(given), lower, upper)
    margin = KAPPA_1 * np.minimum(np.maximum(np.abs(plain), 1.0), upper - lower)
    inner = lower + margin, upper - margin
    for start in plain, np.clip(plain, *inner), np.clip(np.nan_to_num(given, nan=1.0), *inner):
        weights = np.ones(nlp.row_count + nlp.use_count + 1)
        if all(np.isfinite(result).all() for result in nlp.derivatives(start, parameters, weights)):
            return start
    return plain
