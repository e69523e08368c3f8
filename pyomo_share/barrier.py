"""Limits under a logarithmic barrier. Sub-systems use this for their own, the coordinator for shared ones."""

import numpy as np
from scipy.sparse import coo_array

from pyomo_share.arrays import Matrix, Vector

_WIDEST_MARGIN = 0.1
_TO_BOUNDARY = 0.99  # the most of a gap that one step may close
_CENTRED_WITHIN = 1e10  # no multiplier strays further than this factor from its barrier value


class Barrier:
    """The multipliers of the finite limits of some values.

    Every array has a row for each of several problems, whose limits are finite in the same places.
    """

    def __init__(self, lower: Matrix, upper: Matrix) -> None:
        below, above = np.flatnonzero(np.isfinite(lower[0])), np.flatnonzero(np.isfinite(upper[0]))
        self._lower, self._upper = lower, upper
        self._at = np.concatenate([below, above])
        self._sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self._limit = np.hstack([lower[:, below], upper[:, above]])
        places = self._at, np.arange(len(self._at))
        self._spread = coo_array((np.ones(len(self._at)), places), (lower.shape[1], len(self._at))).tocsr()
        self.multipliers = np.ones_like(self._limit)

    def inside(self, values: Matrix, barrier: float) -> Matrix:
        """The values, moved as far inside their limits as suits a barrier of this weight."""
        push = min(barrier**0.5 / 3, _WIDEST_MARGIN) * np.minimum(self._upper - self._lower, 1.0)
        return np.clip(values, self._lower + push, self._upper - push)

    def centre(self, values: Matrix, barrier: float) -> None:
        self.multipliers = barrier / self.gaps(values)

    def products(self, values: Matrix) -> Matrix:
        """Each multiplier times its gap. They are all zero at a solution."""
        return self.multipliers * self.gaps(values)

    def gaps(self, values: Matrix) -> Matrix:
        # Rounding can close a gap that the step length left open.
        return np.maximum(self._sign * (values[:, self._at] - self._limit), 1e-16 * (1 + np.abs(self._limit)))

    def force(self) -> Matrix:
        """What the limits add to the gradient of the Lagrangian."""
        return self._by_value(-self._sign * self.multipliers)

    def stiffness(self, values: Matrix) -> Matrix:
        """What they add to its Hessian."""
        return self._by_value(self.multipliers / self.gaps(values))

    def repulsion(self, values: Matrix) -> Matrix:
        """The gradient of the sum of the logarithms of the gaps."""
        return self._by_value(self._sign / self.gaps(values))

    def longest_steps(self, values: Matrix, step: Matrix, barrier: float) -> tuple[Vector, Vector]:
        """The shares of a Newton step that keep the values inside, and the multipliers positive."""
        return (
            _to_boundary(self.gaps(values), self._sign * step[:, self._at]),
            _to_boundary(self.multipliers, self._multiplier_step(values, step, barrier)),
        )

    def advance(self, values: Matrix, step: Matrix, barrier: float, primal: Vector, dual: Vector) -> Matrix:
        """Move the multipliers by their share of the step, and return the values after theirs."""
        reached = values + primal[:, None] * step
        moved = self.multipliers + dual[:, None] * self._multiplier_step(values, step, barrier)
        centred = barrier / self.gaps(reached)
        self.multipliers = np.clip(moved, centred / _CENTRED_WITHIN, centred * _CENTRED_WITHIN)
        return reached

    def _multiplier_step(self, values: Matrix, step: Matrix, barrier: float) -> Matrix:
        return (barrier - self.multipliers * self._sign * step[:, self._at]) / self.gaps(
            values
        ) - self.multipliers

    def _by_value(self, by_limit: Matrix) -> Matrix:
        return (self._spread @ by_limit.T).T


def _to_boundary(positive: Matrix, change: Matrix) -> Vector:
    return 1 / (-change / (_TO_BOUNDARY * positive)).max(axis=1, initial=1.0)
