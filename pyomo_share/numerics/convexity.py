"""Tests and repairs the convexity of a sparse quadratic program."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from pyomo_share.arrays import largest
from pyomo_share.tolerances import CANCELLED

_WEIGHTS = 1.0, 1e1, 1e2, 1e3, 1e4  # of the largest entry: with more, the program loses its digits
_MOST_FILL = 2e6  # nonzeros that an augmentation may add


def is_convex(hessian: Any) -> bool:
    """By the signs of the pivots of its LDL factorisation."""
    if not (size := largest(hessian.data)):
        return True
    shifted = hessian + CANCELLED * size * sparse.eye_array(hessian.shape[0])
    try:
        return bool((qdldl.Solver(sparse.csc_matrix(shifted)).factors()[1] > 0).all())
    except (RuntimeError, ValueError):  # a pivot is zero
        return False


def convexifying_weight(hessian: Any, rows: Any) -> float | None:
    """A weight w that makes `hessian + w rows' rows` convex, or None if none is found.

    One exists if the Hessian is positive where the rows stay constant (Finsler's lemma). Adding that term
    changes no solution at which the rows bind.
    """
    if is_convex(hessian):
        return 0.0
    rows = sparse.csr_array(rows)
    if not rows.nnz or (np.diff(rows.indptr).astype(float) ** 2).sum() > _MOST_FILL:
        return None
    normals = rows.T @ rows
    weights = (weight * largest(hessian.data) for weight in _WEIGHTS)
    return next((weight for weight in weights if is_convex(hessian + weight * normals)), None)


def unit_rows(rows: Any) -> Any:
    """What makes each row of unit length; zero for an empty one."""
    length = np.sqrt(rows.multiply(rows).sum(axis=1))
    return 1 / np.where(length > 0, length, np.inf)
