"""The coordinator's linear system: what is left of the whole once the sub-systems have solved their own."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from pyomo_share.arrays import Index, Matrix, Vector
from pyomo_share.coordinator.session import Session
from pyomo_share.errors import ShareError
from pyomo_share.messages.newton import Sensitivity, SparseSlope
from pyomo_share.numerics.barrier import Barrier
from pyomo_share.numerics.kkt_matrix import KktMatrices
from pyomo_share.tolerances import WIDE

MOST_ENTRIES = 200_000_000  # in all the dense slopes together


def needs_sparse_slopes(session: Session) -> bool:
    """A sparse slope shows a sub-system's whole KKT matrix, so it is asked only of those in this process."""
    market = session.market
    widths = np.bincount(market.owner, minlength=1)
    too_large = (widths.astype(float) ** 2).sum() > MOST_ENTRIES
    if getattr(session.team, "is_local", False):
        return bool(too_large or widths.max() > WIDE)
    if too_large:
        raise ShareError(
            "The interior-point method keeps a square matrix of the shared rows of each sub-system in "
            f"another process, and here those would hold more than {MOST_ENTRIES:,} numbers: "
            f"{market.subsystem_names[int(widths.argmax())]} alone is in {widths.max():,} rows. "
            "Use workers=1 and no client, or method='admm'."
        )
    return False


class SchurComplement:
    """The KKT matrix of the shared rows and their slacks, with the sum of the slopes on the rows' block.

    Sparse slopes are attached rather than summed, which gives the arrow-shaped matrix of the whole model.
    """

    def __init__(
        self, problem: Barrier, rows: list[Index], factors: list[Vector], first: Sequence[Sensitivity]
    ) -> None:
        """Each sub-system's slope counts in its `rows`, scaled on both sides by its `factors`."""
        n, m = problem.value_count, problem.row_count
        self._problem, self._factors = problem, factors
        row, column, size = [n + problem.slack_row], [np.arange(n)], n + m
        # Sub-systems in the same rows are added up first, which often leaves a few dense blocks.
        self._alike: dict[bytes, list[int]] = {}
        for k, (own, sensitivity) in enumerate(zip(rows, first, strict=True)):
            if isinstance(slope := sensitivity.slope, SparseSlope):
                place = np.append(size + np.arange(slope.size), n + own)
                row.append(place[slope.row])
                column.append(place[slope.column])
                size += slope.size
            else:
                self._alike.setdefault(own.tobytes(), []).append(k)
        for k, *_ in self._alike.values():
            left, right = np.tril_indices(len(rows[k]))
            row.append(n + rows[k][left])
            column.append(n + rows[k][right])
        self._matrices = KktMatrices(np.concatenate(row), np.concatenate(column), n, m, size)

    def factor(self, sensitivities: Sequence[Sensitivity], stiffness: Matrix, barrier: float) -> bool:
        """Says whether the whole model curves up along its rows.

        The inertia of the whole is the sum of this matrix's and the sub-systems'. So for each direction in
        which a sub-system is concave, this matrix must have one negative eigenvalue less than it has rows.
        """
        negatives = self._problem.row_count - sum(sensitivity.concave for sensitivity in sensitivities)
        if negatives < 0:
            return False
        entries = [self._problem.slack_sign]
        for factor, sensitivity in zip(self._factors, sensitivities, strict=True):
            if isinstance(slope := sensitivity.slope, SparseSlope):
                entries.append(slope.entries * np.append(np.ones(slope.size), factor)[slope.row])
                negatives += slope.negatives
        for members in self._alike.values():
            total = reduce(np.add, (np.asarray(sensitivities[k].slope) for k in members))
            factor = self._factors[members[0]]
            entries.append(
                ((total + total.T) * np.outer(factor, factor / 2))[np.tri(len(factor), dtype=bool)]
            )
        (excess,) = self._matrices.factor(np.concatenate(entries)[None], stiffness, negatives, barrier)
        return bool(excess == 0)

    def solve(self, push: Matrix, surplus: Matrix) -> Matrix:
        """The step of the slacks and the prices, given what the rows would have too much at fixed prices."""
        right = np.hstack([push, -surplus])
        return self._matrices.solve_precisely(np.pad(right, [(0, 0), (0, self._matrices.size - right.size)]))
