"""Orthonormal bases for the null space of a sparse matrix."""

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pyomo_share.arrays import Matrix, largest
from pyomo_share.messages.aladin import Nonzeros
from pyomo_share.tolerances import FAR

# The diagonals of the projection's augmented system. Singular values below the root of their product
# count as zero, and a flowsheet has true ones of 1e-10.
_ALPHA, _RIDGE = 1e-9, 1e-17


def null_space(matrix: Nonzeros, rows: int, size: int, last: Matrix | None) -> Matrix:
    """Rows may be dependent. `last` is the basis for a similar matrix, if there is one."""
    if not rows:
        return np.eye(size)
    if (
        last is not None
        and last.shape[1] == size - rows > 0
        and (basis := _by_elimination(matrix, last)) is not None
    ):
        return basis
    return _by_projection(matrix, rows, size)


def _by_elimination(matrix: Nonzeros, last: Matrix) -> Matrix | None:
    """Solve for all variables but those that were most independent; None if that is ill-conditioned."""
    (row, column, value), (size, free) = matrix, last.shape
    place = np.argsort(qr(last.T, mode="r", pivoting=True, check_finite=False)[1])
    column, right = place[column] - free, np.zeros((size - free, free))
    basic = column >= 0
    right[row[~basic], column[~basic]] = -value[~basic]
    try:
        square = csc_array((value[basic], (row[basic], column[basic])), shape=(size - free,) * 2)
        basis = np.vstack([np.eye(free), splu(square).solve(right)])[place]
    except RuntimeError:  # it is singular
        return None
    return qr(basis, mode="economic", check_finite=False)[0] if largest(basis) ** 2 < FAR else None


def _by_projection(matrix: Nonzeros, rows: int, size: int) -> Matrix:
    """Projected random vectors span it, once there are more of them than it has dimensions."""
    (row, column, value), diagonal = matrix, np.arange(size + rows)
    places = np.concatenate([diagonal, size + row, column]), np.concatenate([diagonal, column, size + row])
    factors = splu(
        csc_array((np.concatenate([np.where(diagonal < size, _ALPHA, -_RIDGE), value, value]), places))
    )

    def project(vectors: Matrix) -> Matrix:
        return factors.solve(np.vstack([_ALPHA * vectors, np.zeros((rows, vectors.shape[1]))]))[:size]

    spare = 4
    while True:
        count = min(size, max(size - rows, 0) + spare)
        vectors = np.eye(size) if count == size else np.random.default_rng(0).normal(size=(size, count))
        basis, lengths, _ = np.linalg.svd(project(project(vectors)), full_matrices=False)
        is_direction = lengths > 1 / FAR  # a shorter one is what is left of the ridge
        if count == size or not is_direction[-1]:
            return basis[:, is_direction]
        spare *= 4
