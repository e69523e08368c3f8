"""The Newton systems of a Stack's barrier problems: how they are set up, factored and solved."""

from typing import NamedTuple

import numpy as np

from pyomo_share.agents.stack import Derivatives, Stack
from pyomo_share.arrays import Matrix, Vector
from pyomo_share.messages.newton import Sensitivity, SparseSlope
from pyomo_share.numerics.barrier import Barrier, Restoration, Variables
from pyomo_share.numerics.kkt_matrix import KktMatrices
from pyomo_share.tolerances import RIDGE


class System(NamedTuple):
    """The Newton system at a point, for fixed prices."""

    point: Variables
    price: Matrix
    derivatives: Derivatives
    stiffness: Matrix
    gradient: Matrix
    residual: Matrix


class Systems:
    """Of the model, or of its restoration problem. Only one is factored at a time."""

    def __init__(self, stack: Stack, problem: Barrier, cost_scale: Matrix) -> None:
        self._stack, self.problem, self.cost_scale = stack, problem, cost_scale
        self._cost_weight = np.full(cost_scale.shape, float(not isinstance(problem, Restoration)))
        n, m, hessian, jacobian = (
            problem.value_count,
            problem.row_count,
            stack.hessian_pattern,
            stack.row_pattern,
        )
        row = np.concatenate([hessian.row, n + jacobian.row, n + problem.slack_row])
        column = np.concatenate([hessian.column, jacobian.column, np.arange(stack.unknown_count, n)])
        self._matrices = KktMatrices(row, column, n, m, n + m, len(cost_scale))
        self._factored: tuple[System, Vector] | None = None

    def at(self, point: Variables, price: Matrix, barrier: float, shift: float = 0.0) -> System:
        stack, problem = self._stack, self.problem
        weights = np.hstack([point.multipliers, price, self._cost_weight])
        derivatives = stack.derivatives(point.values, weights)
        stiffness = problem.stiffness(point, barrier) + shift
        # Without a ridge, one that is indifferent to a use, such as a cut stream, has an infinite slope.
        use_size = np.maximum(stack.use_scale, np.abs(stack.uses(derivatives.outputs)))
        reach = derivatives.use_jacobian.power(2).T @ use_size.ravel() ** -2
        stiffness[:, stack.used] += RIDGE * reach.reshape(len(price), -1)
        gradient = self._gradient(derivatives, point.values, weights, barrier)
        residual = problem.residual(point.values, stack.rows(derivatives.outputs))
        return System(point, price, derivatives, stiffness, gradient, residual)

    def for_multipliers(self, point: Variables, price: Matrix, barrier: float) -> System:
        """The system whose step is to the multipliers that best balance the gradient (Eq. 36)."""
        system = self.at(point, price, barrier)
        return system._replace(
            derivatives=system.derivatives._replace(hessian=np.zeros_like(system.derivatives.hessian)),
            stiffness=np.ones_like(system.stiffness),
            gradient=system.gradient + self.problem.force(point),
            residual=0 * system.residual,
        )

    def cost_gradient(self, system: System, barrier: float) -> Matrix:
        weights = np.hstack([0 * system.point.multipliers, 0 * system.price, self._cost_weight])
        return self._gradient(system.derivatives, system.point.values, weights, barrier)

    def factor(self, system: System, barrier: float) -> Vector:
        """The `concave` of each Sensitivity, or NaN."""
        if self._factored is None or self._factored[0] is not system:
            signs = np.tile(self.problem.slack_sign, (len(system.price), 1))
            entries = np.hstack([system.derivatives.hessian, system.derivatives.row_jacobian, signs])
            concave = self._matrices.factor(entries, system.stiffness, self.problem.row_count, barrier)
            self._factored = system, concave
        return self._factored[1]

    def solve(self, system: System, push: Matrix, residual: Matrix, price_change: Matrix) -> Matrix:
        """The step of the values and of the rows' multipliers. The system must be the factored one."""
        right = np.hstack([push - system.gradient, -residual])
        by_price = system.derivatives.use_jacobian.T @ price_change.ravel()
        right[:, self._stack.used] -= by_price.reshape(len(right), -1)
        return self._matrices.solve_precisely(right)

    def drift(self, system: System, residual: Matrix) -> Matrix:
        return self._use_changes(system, np.hstack([-system.gradient, -residual])[:, :, None])[:, :, 0]

    def sensitivities(self, system: System, concave: list[int], sparse: bool) -> list[Sensitivity]:
        matrices, (row, column), (count, uses) = self._matrices, self._stack.use_pattern, system.price.shape
        border = system.derivatives.use_jacobian.data.reshape(count, -1)
        right = np.zeros((count, matrices.size, 2))
        right[:, :, 0] = -np.hstack([system.gradient, system.residual])
        right[:, : self.problem.value_count, 1] = self.problem.repulsion(system.point.values)
        changes, used = self._use_changes(system, right), self._stack.used
        slopes: list[Matrix] | list[SparseSlope]
        if sparse:
            places = np.append(matrices.row, matrices.size + row), np.append(matrices.column, column)
            entries = np.hstack([matrices.entries, border / np.sqrt(self.cost_scale)])
            slopes = [
                SparseSlope(*places, own, matrices.size, self.problem.row_count + more)
                for own, more in zip(entries, concave, strict=True)
            ]
        else:
            jacobians = np.zeros((count, len(used), uses))
            jacobians[:, np.searchsorted(used, column), row] = border
            slopes = list(matrices.inverse_form(used, jacobians) / -self.cost_scale[:, :, None])
        return list(map(Sensitivity, changes[:, :, 0], changes[:, :, 1], slopes, concave))

    def _use_changes(self, system: System, right: Matrix) -> Matrix:
        # Huge changes can cancel in the coordinator's sum. They do so only if their rounding errors are those
        # of one factorisation, which iterative refinement would spoil.
        (count, uses), used, sides = system.price.shape, self._stack.used, right.shape[2]
        steps = self._matrices.solve(right)[:, used].reshape(count * len(used), sides)
        return (system.derivatives.use_jacobian @ steps).reshape(count, uses, sides)

    def _gradient(self, derivatives: Derivatives, values: Matrix, weights: Matrix, barrier: float) -> Matrix:
        by_unknown = (derivatives.jacobian.T @ weights.ravel()).reshape(len(weights), -1)
        return self.problem.gradient(values, weights, by_unknown, barrier)
