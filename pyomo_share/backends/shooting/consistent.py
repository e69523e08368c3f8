"""How well the algebraic rows hold: at the start, which they make consistent, and along the answer."""

from typing import Any

import casadi
import numpy as np
from scipy.sparse import diags_array

from pyomo_share.arrays import Index, Mask, Vector, largest, largest_by
from pyomo_share.decompose.parts import Part, Structure
from pyomo_share.decompose.symbolic import model_function, pick

_MOST_STEPS, _MOST_HALVINGS = 30, 20
_SETTLED, _ROUNDING = 1e-10, 1e-13


class Equalities:
    """Some equality rows of a dynamic structure, as a function of all its variables."""

    def __init__(self, structure: Structure, rows: Index) -> None:
        assert structure.timeline is not None
        x, p = casadi.SX.sym("x", structure.variable_count), casadi.SX.sym("p", structure.number_count)
        bodies = pick(model_function(structure)(x, p)[0], rows)
        self.rows, self._family = rows, structure.timeline.row_family[rows]
        self._function = casadi.Function("equalities", [x, p], [bodies, casadi.jacobian(bodies, x)])

    def error(self, part: Part, values: Vector, counts: Mask) -> float:
        """The largest residual that counts, relative to the largest terms that its row has at any time."""
        residual, size, _ = self._evaluate(part, values)
        size = largest_by(self._family, np.nan_to_num(size, posinf=0.0), int(self._family.max()) + 1)
        return largest((residual / np.where(size > 0, size, 1.0)[self._family])[counts])

    def solved(self, part: Part, free: Index) -> Vector:
        """Values of some variables that meet the rows; or their starting values, if none are found.

        It is Newton's method with steps of least norm, so that what the rows leave open stays as it is.
        """
        x = np.clip(np.nan_to_num(part.start), part.lower, part.upper)
        if not self._is_defined(part, x):
            x = np.clip(np.nan_to_num(part.start, nan=1.0), part.lower, part.upper)
        for step in range(_MOST_STEPS) if self._is_defined(part, x) else ():
            residual, size, jacobian = self._evaluate(part, x)
            size = np.where(size > 0, size, 1.0)
            if largest(residual / size) <= _SETTLED:
                return x[free] if step else part.start[free]
            direction = np.zeros(len(x))
            direction[free] = _least_norm(diags_array(1 / size) @ jacobian[:, free], -residual / size)
            trials = (np.clip(x + direction / 2**k, part.lower, part.upper) for k in range(_MOST_HALVINGS))
            x = next((trial for trial in trials if self._is_defined(part, trial)), x)
            x[free[self._is_rounding(part, x)[free] & (np.nan_to_num(part.start[free]) == 0)]] = 0.0
        return part.start[free]

    def _is_rounding(self, part: Part, values: Vector) -> Mask:
        """The values that count for nothing in any row, and would be taken for scales."""
        _, size, jacobian = self._evaluate(part, values)
        entries = jacobian.tocoo()
        terms = np.abs(entries.data * values[entries.col])
        is_alone = np.bincount(entries.row)[entries.row] == 1
        others = np.where(is_alone, np.abs(part.row_lower[self.rows])[entries.row], size[entries.row])
        counts = (terms > _ROUNDING * others) & (others > 0)
        return ~np.isin(np.arange(len(values)), entries.col[counts])

    def _is_defined(self, part: Part, values: Vector) -> bool:
        residual, _, jacobian = self._evaluate(part, values)
        return bool(np.isfinite(residual).all() and np.isfinite(jacobian.data).all())

    def _evaluate(self, part: Part, values: Vector) -> tuple[Vector, Vector, Any]:
        """The residuals, the size of the terms of each row, and the Jacobian."""
        bodies, jacobian = self._function(values, part.numbers)
        jacobian, sides = jacobian.sparse(), part.row_lower[self.rows]
        return bodies.full().ravel() - sides, abs(jacobian) @ np.abs(values) + np.abs(sides), jacobian


def _least_norm(matrix: Any, right: Vector) -> Vector:
    """The solution of a linear system, after equilibrating it. One time point is small enough to be dense."""
    dense = matrix.toarray()
    column = np.abs(dense).max(axis=0)
    dense /= (column := np.where(column > 0, column, 1.0))
    row = np.abs(dense).max(axis=1)
    row[row == 0] = 1.0
    return np.linalg.lstsq(dense / row[:, None], right / row, rcond=None)[0] / column
