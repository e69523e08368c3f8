"""The barrier problem of Waechter and Biegler (2006), for the sub-systems and the shared rows alike.

Constants in Greek and the numbers of equations are that paper's. Every array has a row for each of several
problems, whose limits are finite in the same places.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_share.arrays import Index, Matrix, Vector
from pyomo_share.tolerances import DISTANT

MU_0 = 0.1
LAMBDA_MAX = 1e3  # a larger first multiplier is not believed
KAPPA_1 = 1e-2
_TAU_MIN = 0.99
_KAPPA_SIGMA = 1e10
_KAPPA_D = 1e-4
KAPPA_D_SCALED = 1e-2  # or a value that costs nothing drifts so far that the loop takes new scales
_S_MAX = 100.0
_RHO = 1e3


class Variables(NamedTuple):
    """A primal-dual point, or a step from one."""

    values: Matrix  # the unknowns, then the slacks
    multipliers: Matrix  # of the rows
    limit_multipliers: Matrix


class Barrier:
    """Values within limits, and rows of the unknowns that equal a goal once their slacks are added."""

    def __init__(
        self, lower: Matrix, upper: Matrix, goal: Matrix, slack_row: Index, slack_sign: Vector, kappa_d: float
    ) -> None:
        self.lower, self.upper, self.goal = lower, upper, goal
        self.slack_row, self.slack_sign, self.kappa_d = slack_row, slack_sign, kappa_d
        self.value_count, self.row_count = lower.shape[1], goal.shape[1]
        self.unknown_count = self.value_count - len(slack_row)
        self._below, self._above = (np.flatnonzero(np.isfinite(limit[0])) for limit in (lower, upper))
        self._at = np.append(self._below, self._above)
        self._sign = np.repeat([1.0, -1.0], [len(self._below), len(self._above)])
        self._limit = np.hstack([lower[:, self._below], upper[:, self._above]])
        self._least_gap = np.spacing(np.abs(self._limit)) + np.finfo(float).eps ** 2
        # Damping keeps a value that has only one limit from drifting away (Section 3.7).
        other = np.hstack([upper[:, self._below], lower[:, self._above]])
        self._damping = kappa_d * (np.abs(other) > DISTANT * np.maximum(np.abs(self._limit), 1.0))

    @staticmethod
    def of(
        lower: Matrix, upper: Matrix, rows: Sequence[Matrix], relaxation: float, as_modelled: bool
    ) -> "Barrier":
        """With a slack for each inequality. `rows` are the rows' lower and upper limits."""
        row_lower, row_upper = rows
        limited = np.flatnonzero(row_lower[0] < row_upper[0])
        return Barrier(
            np.hstack([lower, relaxed(row_lower[:, limited], -relaxation)]),
            np.hstack([upper, relaxed(row_upper[:, limited], relaxation)]),
            np.where(row_lower < row_upper, 0.0, row_lower),
            limited,
            -np.ones(len(limited)),
            _KAPPA_D if as_modelled else KAPPA_D_SCALED,
        )

    def start(self, unknowns: Matrix, rows_at: Callable[[Matrix], Matrix], barrier: float) -> Matrix:
        """Values near these unknowns and inside their limits (Section 3.6); less far under a weak barrier."""

        def margin(limit: Matrix) -> Matrix:
            size = np.minimum(np.maximum(np.abs(limit), 1.0), self.upper - self.lower)
            return np.where(np.isfinite(limit), min(KAPPA_1, barrier) * size, 0.0)

        n, lower, upper = self.unknown_count, self.lower + margin(self.lower), self.upper - margin(self.upper)
        unknowns = np.clip(unknowns, lower[:, :n], upper[:, :n])
        return np.clip(np.hstack([unknowns, rows_at(unknowns)[:, self.slack_row]]), lower, upper)

    def cold(self, values: Matrix, barrier: float) -> Variables:
        """With a multiplier of one under the first barrier, on all limits but those that are far away."""
        gaps = self._gaps(values)
        return Variables(values, 0 * self.goal, np.where(gaps > DISTANT, 1 / gaps, 1.0) * barrier / MU_0)

    def centred(self, values: Matrix, barrier: float) -> Variables:
        """With the multipliers that the limits have on the central path."""
        values = values[:, : self.value_count]
        return Variables(values, 0 * self.goal, barrier / self._gaps(values))

    def warm(self, values: Matrix, multipliers: Matrix, force: Matrix, barrier: float) -> Variables:
        """With the multipliers of an earlier solution. `force` is that of the limits on the unknowns."""
        force = np.hstack([force, -self.slack_sign * multipliers[:, self.slack_row]])
        return Variables(
            values, multipliers, np.maximum(-self._sign * force[:, self._at], barrier / self._gaps(values))
        )

    def residual(self, values: Matrix, rows: Matrix) -> Matrix:
        residual, slacks = rows - self.goal, values[:, self.unknown_count : self.value_count]
        np.add.at(residual.T, self.slack_row, (self.slack_sign * slacks).T)
        return residual

    def merit(self, values: Matrix, rows: Matrix, cost: Vector, barrier: float) -> Matrix:
        """The fields of a Merit."""
        gaps = self._gaps(values)
        nearness = (self._damping * gaps - np.log(gaps)).sum(axis=1)
        return np.column_stack([np.abs(self.residual(values, rows)).sum(axis=1), cost, nearness])

    def gradient(self, values: Matrix, multipliers: Matrix, by_unknown: Matrix, barrier: float) -> Matrix:
        """Of the Lagrangian without the limits, given its part in the unknowns."""
        return np.hstack([by_unknown, self.slack_sign * multipliers[:, self.slack_row]])

    def force(self, point: Variables) -> Matrix:
        """What the limits add to that gradient."""
        return self._by_value(-self._sign * point.limit_multipliers)

    def stiffness(self, point: Variables, barrier: float) -> Matrix:
        """What they add to the Hessian."""
        return self._by_value(point.limit_multipliers / self._gaps(point.values))

    def repulsion(self, values: Matrix) -> Matrix:
        """Minus the gradient of a Merit's nearness."""
        return self._by_value(self._sign * (1 / self._gaps(values) - self._damping))

    def residuals(self, point: Variables, gradient: Matrix, residual: Matrix) -> Matrix:
        """The fields of Residuals (Eq. 5)."""
        multipliers = np.abs(np.hstack([point.multipliers, point.limit_multipliers]))
        scale = np.maximum(multipliers.sum(axis=1) / max(multipliers.shape[1], 1) / _S_MAX, 1.0)
        gaps = self._gaps(point.values)
        products = point.limit_multipliers * gaps
        return np.column_stack(
            [
                np.abs(gradient + self.force(point)).max(axis=1, initial=0.0) / scale,
                np.abs(residual).max(axis=1, initial=0.0),
                products.min(axis=1, initial=np.inf),
                products.max(axis=1, initial=0.0),
                products.sum(axis=1) / max(products.shape[1], 1),
                products.sum(axis=1, where=point.limit_multipliers > gaps),
            ]
        )

    def step(self, point: Variables, solution: Matrix, barrier: float) -> Variables:
        """A solution of the KKT system, with the step of the limits' multipliers that follows (Eq. 12)."""
        n, z = self.value_count, point.limit_multipliers
        change = (barrier - z * self._sign * solution[:, self._at]) / self._gaps(point.values) - z
        return Variables(solution[:, :n], solution[:, n : n + self.row_count], change)

    def outline(self, point: Variables, step: Variables, cost_gradient: Matrix, barrier: float) -> Matrix:
        """The first three fields of a Trial. The longest step is that of Eq. 15a."""
        values, change = point.values, step.values
        outline = np.column_stack(
            [
                _to_boundary(self._gaps(values), self._sign * change[:, self._at], barrier),
                ((cost_gradient - barrier * self.repulsion(values)) * change).sum(axis=1),
                (np.abs(change) / (1 + np.abs(values))).max(axis=1, initial=0.0),
            ]
        )
        return np.where(np.isfinite(outline).all(axis=1, keepdims=True), outline, 0.0)

    def advance(self, point: Variables, step: Variables, length: float | Matrix, barrier: float) -> Variables:
        """The limits' multipliers take their own length (Eq. 15b), and stay near the centre (Eq. 16)."""
        values, z = point.values + length * step.values, point.limit_multipliers
        z = z + _to_boundary(z, step.limit_multipliers, barrier)[:, None] * step.limit_multipliers
        centre = barrier / self._gaps(values)
        z = np.clip(z, centre / _KAPPA_SIGMA, centre * _KAPPA_SIGMA)
        return Variables(values, point.multipliers + length * step.multipliers, z)

    def _gaps(self, values: Matrix) -> Matrix:
        # Rounding can close a gap that the step length left open.
        return np.maximum(self._sign * (values[:, self._at] - self._limit), self._least_gap)

    def _by_value(self, by_limit: Matrix) -> Matrix:
        total = np.zeros((len(by_limit), self.value_count))
        total[:, self._below] = by_limit[:, : len(self._below)]
        total[:, self._above] += by_limit[:, len(self._below) :]
        return total


class Restoration(Barrier):
    """The least violation of another problem's rows, near a point (Eq. 30).

    Each row gets two more slacks: for what it has too much, and too little.

    Attributes:
        first: The point to start from (Eq. 33).
    """

    def __init__(self, model: Barrier, point: Variables, rows: Matrix, barrier: float) -> None:
        each, zero = np.arange(model.row_count), np.zeros((len(rows), 2 * model.row_count))
        super().__init__(
            np.hstack([model.lower, zero]),
            np.hstack([model.upper, zero + np.inf]),
            model.goal,
            np.concatenate([model.slack_row, each, each]),
            np.append(model.slack_sign, np.repeat([-1.0, 1.0], model.row_count)),
            model.kappa_d,
        )
        residual = model.residual(point.values, rows)
        both = barrier / _RHO + np.hypot(barrier / _RHO, residual)
        values = np.hstack([point.values, (both + residual) / 2, (both - residual) / 2])
        self.first = self.centred(values, barrier)
        self.first.limit_multipliers[:, self._at < model.value_count] = point.limit_multipliers.clip(max=_RHO)
        self._penalty = np.hstack([0 * point.values, zero + _RHO])
        self._pull = np.maximum(np.abs(values), 1.0) ** -2
        self._pull[:, self.unknown_count :] = 0.0

    def merit(self, values: Matrix, rows: Matrix, cost: Vector, barrier: float) -> Matrix:
        own = self._penalty * values + barrier**0.5 / 2 * self._pull * (values - self.first.values) ** 2
        return super().merit(values, rows, own.sum(axis=1), barrier)

    def gradient(self, values: Matrix, multipliers: Matrix, by_unknown: Matrix, barrier: float) -> Matrix:
        own = self._penalty + barrier**0.5 * self._pull * (values - self.first.values)
        return super().gradient(values, multipliers, by_unknown, barrier) + own

    def stiffness(self, point: Variables, barrier: float) -> Matrix:
        return super().stiffness(point, barrier) + barrier**0.5 * self._pull


def relaxed(limit: Matrix, by: float) -> Matrix:
    """Limits are moved out a little, so that they always have an interior (Section 3.5)."""
    return limit + by * np.maximum(np.abs(limit), 1.0)


def _to_boundary(positive: Matrix, change: Matrix, barrier: float) -> Vector:
    return 1 / (-change / (max(_TAU_MIN, 1 - barrier) * positive)).max(axis=1, initial=1.0)
