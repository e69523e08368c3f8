"""ALADIN's quadratic program: the sub-systems' models, coupled by the linearised shared rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_share.arrays import Vector, largest_by
from pyomo_share.coordinator.market import Market
from pyomo_share.deadline import Deadline
from pyomo_share.errors import ShareError
from pyomo_share.messages.aladin import LocalModel, Nonzeros
from pyomo_share.methods.aladin.quadratic_program import ACCURACY, QuadraticProgram
from pyomo_share.methods.aladin.stacked_models import StackedModels, are_stackable
from pyomo_share.numerics.convexity import convexifying_weight, unit_rows
from pyomo_share.tolerances import NEGLIGIBLE, RIDGE, SLACK, STEEPEST

MOST_NONZEROS = 50_000_000


class Step(NamedTuple):
    price: Vector
    moves: list[Vector]
    cost_change: float
    violation: Vector  # that the program had to leave
    total: Vector  # the use of each row that the models expect


class CoupledQp:
    def __init__(self, market: Market, models: Sequence[LocalModel], error: float) -> None:
        """`error` is that of the point. A step can at best square it, and need not be much more accurate."""
        self._accuracy = float(np.clip(NEGLIGIBLE * error**2, ACCURACY, SLACK))
        matrices = [(m.hessian, m.use_jacobian, m.limit_jacobian) for m in models]
        if sum(len(matrix.value) for own in matrices for matrix in own) > MOST_NONZEROS:
            raise ShareError(
                f"ALADIN's quadratic program would hold more than {MOST_NONZEROS:,} numbers. "
                "Use method='admm' or 'interior_point'."
            )
        use = np.concatenate([m.use for m in models])
        self._market, self._models = market, models
        self._size = size = np.maximum(market.row_size(use), market.use_scale)
        self._total = market.total(use)
        self._widths = widths = [len(m.gradient) for m in models]
        costs = np.array([m.cost_scale or market.cost_scale for m in models])
        self._scale = max(float(np.exp(np.log(costs).mean())), costs.max() / STEEPEST)
        self.dearest_price = largest_by(market.row, costs[market.owner], market.row_count) / size
        self._costs = np.repeat(costs, widths) / self._scale

        hessians, uses, _ = zip(*matrices, strict=True)
        self._gradient = self._joined("gradient") / self._scale
        self._hessian = _block_diagonal(hessians, widths, widths) / self._scale
        links = np.arange(len(use))
        adder = sparse.csr_array((1 / size[market.row], (market.row, links)), shape=(len(size), len(use)))
        self._shared = adder @ _block_diagonal(uses, [len(m.use) for m in models], widths)
        self._stacked = None
        if are_stackable(models, market.row_count):
            self._stacked = StackedModels(models, market.deal(market.row), size, market.users)

    def solve(
        self, price: Vector, damping: float, ceiling: Vector, bend: Vector | float, deadline: Deadline
    ) -> Step | None:
        """None if it fails. Each shared row has two slacks, priced at `ceiling`, so there is a solution.

        `bend` is what each row is known to gain over the step, beyond its linearisation.
        """
        market, size, scale, n = self._market, self._size, self._scale, len(self._gradient)
        lower, upper = ((limit - self._total - bend) / size for limit in (market.lower, market.upper))
        hessian, augmentation, pull = self._convex_hessian(price, damping, lower, upper)
        rows, found = market.row_count, None
        # A row gives a little as its price changes, which keeps a price that is not unique in place.
        give = np.sqrt(RIDGE * scale / (size * np.maximum(market.price_scale, np.abs(price))))
        slack_costs = np.concatenate([give * price, ceiling, ceiling]) * np.tile(size, 3) / scale
        if self._stacked and not augmentation.count_nonzero():
            blocks = self._stacked.program(
                self._gradient, hessian.diagonal(), give, slack_costs, lower, upper
            )
            if found := blocks.solve(deadline, self._accuracy):
                found = self._stacked.flattened(found[0]), found[1]
        if not found:
            gradient = np.append(self._gradient + pull, slack_costs)
            found = self._sparse_program(gradient, hessian + augmentation, give, lower, upper).solve(deadline)
        if not found:
            return None
        move, _, over, under = np.split(found[0], n + rows * np.arange(3))
        return Step(
            market.admissible(found[1][:rows] * scale / size),
            np.split(move, np.cumsum(self._widths)[:-1]),
            float(self._gradient @ move + move @ (hessian @ move) / 2) * scale,
            (over - under) * size,
            self._total + size * (self._shared @ move),
        )

    def _sparse_program(
        self, gradient: Vector, hessian: Any, give: Vector, lower: Vector, upper: Vector
    ) -> QuadraticProgram:
        """In the steps, and then the gives and the slacks of the shared rows."""
        models, rows, slack = self._models, len(give), sparse.eye_array(len(give))
        heights = [len(m.limit_lower) for m in models]
        local = _block_diagonal([m.limit_jacobian for m in models], heights, self._widths)
        coupling = [self._shared, -sparse.diags_array(give), -slack, slack]
        return QuadraticProgram(
            gradient,
            sparse.block_diag([hessian, sparse.diags_array(np.repeat([1.0, 0.0, 0.0], rows))]),
            sparse.block_array([coupling, [local, None, None, None]], format="csr"),
            np.append(lower, self._joined("limit_lower")),
            np.append(upper, self._joined("limit_upper")),
            np.append(self._joined("step_lower"), np.repeat([-np.inf, 0.0, 0.0], rows)),
            np.append(self._joined("step_upper"), np.full(3 * rows, np.inf)),
        )

    def _convex_hessian(
        self, price: Vector, damping: float, lower: Vector, upper: Vector
    ) -> tuple[Any, Any, Vector]:
        """The Hessian to use, and the Hessian and gradient of a term that makes it convex.

        The exact Hessian serves if it is convex along the shared rows that bind, as the whole of a network
        is although its areas are not. Only otherwise is each sub-system's made convex alone.
        """
        market, convexifier = self._market, self._joined("convexifier") / self._scale
        exact = self._hessian + sparse.diags_array(damping * self._costs)
        if convexifier.any():
            binds = (market.lower == market.upper) | (
                np.abs(price) > RIDGE**0.5 * market.price_size(price, self._size)
            )
            factor = unit_rows(self._shared[binds])
            rows = sparse.diags_array(factor) @ self._shared[binds]
            if (weight := convexifying_weight(exact, rows)) is not None:
                gap = factor * np.where(price > 0, upper, lower)[binds]
                return exact, weight * (rows.T @ rows) if weight else 0 * exact, -weight * (gap @ rows)
        return exact + sparse.diags_array(convexifier), 0 * exact, 0 * convexifier

    def _joined(self, field: str) -> Vector:
        return np.concatenate([getattr(model, field) for model in self._models])


def _block_diagonal(blocks: Sequence[Nonzeros], heights: list[int], widths: list[int]) -> Any:
    counts = [len(block.value) for block in blocks]
    row, column, value = map(np.concatenate, zip(*blocks, strict=True))
    top, left = (np.repeat(np.cumsum(sizes) - sizes, counts) for sizes in (heights, widths))
    return sparse.csr_array((value, (row + top, column + left)), shape=(sum(heights), sum(widths)))
