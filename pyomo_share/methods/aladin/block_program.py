"""Solves a convex quadratic program of many small dense blocks that a few equalities couple.

A general sparse solver factors such blocks entry by entry. Here one array operation serves them all, in
Mehrotra's predictor-corrector method (Nocedal and Wright 2006, Algorithm 16.4).
"""

from typing import NamedTuple

import numpy as np

from pyomo_share.arrays import Matrix, Vector, largest
from pyomo_share.deadline import Deadline
from pyomo_share.methods.aladin.quadratic_program import ACCURACY, MOST_ITERATIONS
from pyomo_share.tolerances import RIDGE, ROUGH, TO_BOUNDARY


class BlockProgram(NamedTuple):
    """Minimise `gradient . x + curvature . x**2 / 2`. Each array has a first axis for the blocks.

    In each block `limits @ x <= room`, and the sum of `coupling @ x` over the blocks is `total`.
    """

    gradient: Matrix
    curvature: Matrix
    limits: Matrix
    room: Matrix
    coupling: Matrix
    total: Vector
    weight: Vector  # of each block's barrier

    def solve(self, deadline: Deadline, accuracy: float = ACCURACY) -> tuple[Matrix, Vector] | None:
        """x and the multipliers of the equalities, or None if the method fails."""
        point, weight = self._start(), self.weight[:, None] / self.weight.mean()
        try:
            for _ in range(MOST_ITERATIONS):
                deadline.check()
                newton = _Newton(self, point)
                if not newton.error > accuracy:
                    return (point.x, point.price) if np.isfinite(newton.error) else None
                predictor = newton.step(0.0)
                left = point.moved(predictor, point.reach(predictor)).gap
                step = newton.step(weight * left**3 / point.gap**2 - predictor.slack * predictor.force)
                point = point.moved(step, TO_BOUNDARY * point.reach(step))
        except np.linalg.LinAlgError:
            pass
        return None

    def _start(self) -> "_Point":
        """At zero, which is close to the solution, under a barrier that a typical gradient outweighs.

        A limit that the gradient presses against starts with that pressure as its force.
        """
        barrier = self.weight[:, None] * (np.median(np.abs(self.gradient).max(axis=1)) or 1.0) * ROUGH
        pressure = -_right(self.limits, self.gradient) * (self.room == 0)
        force = np.maximum(barrier / np.maximum(self.room, 1.0), pressure)
        return _Point(0 * self.gradient, 0 * self.total, barrier / force, force)


class _Point(NamedTuple):
    """Or a step from one."""

    x: Matrix
    price: Vector
    slack: Matrix  # of each limit
    force: Matrix  # and its multiplier

    @property
    def gap(self) -> float:
        return float(np.mean(self.slack * self.force))

    def moved(self, step: "_Point", length: float) -> "_Point":
        return _Point(*(old + length * change for old, change in zip(self, step, strict=True)))

    def reach(self, step: "_Point") -> float:
        """The share of a step, up to all of it, that leaves no slack or force negative."""
        return -1 / min((step.slack / self.slack).min(), (step.force / self.force).min(), -1.0)


class _Newton:
    """The Newton system at a point. Its ridge slows no convergence, since the residuals are exact."""

    def __init__(self, program: BlockProgram, point: _Point) -> None:
        self._program, self._point = program, point
        gradient, curvature, limits, room, coupling, total, _ = program
        terms = gradient, curvature * point.x, _left(point.force, limits), point.price @ coupling
        self._dual, self._primal = sum(terms), _right(limits, point.x) + point.slack - room
        self._surplus = _right(coupling, point.x).sum(axis=0) - total
        dual = largest(self._dual / np.maximum(np.abs(terms).max(axis=0), 1.0))
        primal = largest(self._primal / np.maximum(room, 1.0))
        self.error = largest(np.array([dual, primal, largest(self._surplus), point.gap]))

        self._weight = 1 / (point.slack / point.force + RIDGE)
        hessian = limits.swapaxes(1, 2) @ (self._weight[:, :, None] * limits)
        np.einsum("bii->bi", hessian)[:] += curvature + RIDGE
        self._inverse_root = _inverse(np.linalg.cholesky(hessian).astype(float, copy=False))
        self._half = coupling @ self._inverse_root.swapaxes(1, 2)
        self._schur = np.tensordot(self._half, self._half, ((0, 2), (0, 2)))

    def step(self, product: Matrix | float) -> _Point:
        """Towards slack times force equal to `product`."""
        limits, (_, _, slack, force) = self._program.limits, self._point
        excess = self._primal + product / force - slack
        pull = _right(self._inverse_root, -self._dual - _left(self._weight * excess, limits))
        price = np.linalg.solve(self._schur, self._surplus + _right(self._half, pull).sum(axis=0))
        x = _left(pull - price @ self._half, self._inverse_root)
        change = self._weight * (_right(limits, x) + excess)
        return _Point(x, price, (product - slack * change) / force - slack, change)


def _inverse(lower: Matrix) -> Matrix:
    """Of triangular matrices, row by row. LAPACK would take them one at a time, and as full ones."""
    inverse = np.zeros_like(lower)
    for k in range(lower.shape[1]):
        inverse[:, k, k] = reciprocal = 1 / lower[:, k, k]
        inverse[:, k, :k] = _left(lower[:, k, :k], inverse[:, :k, :k]) * -reciprocal[:, None]
    return inverse


def _right(matrices: Matrix, vectors: Matrix) -> Matrix:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _left(vectors: Matrix, matrices: Matrix) -> Matrix:
    return (vectors[:, None] @ matrices)[:, 0]
