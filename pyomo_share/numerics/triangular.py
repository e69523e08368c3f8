"""Forward substitution for many sparse right sides at once."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_share.arrays import Index, Matrix, Vector


class ForwardSubstitution:
    """Solves `(I + L) y = b` for Cholesky-like factors L of one pattern, and b that is zero but in few rows.

    Then y is zero but in those rows and their ancestors in the elimination tree. Rows at one height of the
    tree do not depend on each other, and take one matrix product (level scheduling: Anderson and Saad 1989).

    Attributes:
        reach: The rows in which y can be nonzero, in the order in which `solve` returns them.
    """

    def __init__(self, factor: csc_array, rows: Index) -> None:
        level = _levels(factor, rows)
        self.reach = np.argsort(level, kind="stable")[np.count_nonzero(level < 0) :]
        place = np.empty(len(level), np.intp)
        place[self.reach] = np.arange(len(self.reach))
        self._given = place[rows]

        numbered = csc_array((np.arange(factor.nnz), factor.indices, factor.indptr), factor.shape)
        reached = csr_array(numbered[:, self.reach])[self.reach]
        self._chosen, self._entries = reached.data, np.zeros(reached.nnz)
        self._levels = []
        for first, end in pairwise(np.cumsum(np.bincount(level[self.reach])).tolist()):
            starts = reached.indptr[first : end + 1]
            own = slice(starts[0], starts[-1])
            shape = end - first, len(self.reach)
            block = csr_array((self._entries[own], reached.indices[own], starts - starts[0]), shape)
            block.data = self._entries[own]  # a view, so that one copy renews all levels
            self._levels.append((slice(first, end), block))

    def solve(self, entries: Vector, right: Matrix) -> Matrix:
        """`entries` are those of L, and `right` holds the rows of b that were named."""
        self._entries[:] = entries[self._chosen]
        solution = np.zeros((len(self.reach), right.shape[1]))
        solution[self._given] = right
        for rows, block in self._levels:
            solution[rows] -= block @ solution
        return solution


def _levels(factor: csc_array, rows: Index) -> Index:
    """The longest path to each row from one of these; -1 if there is none."""
    level, height = np.full(factor.shape[0], -1), 0
    while len(rows):
        level[rows], height = height, height + 1
        starts = factor.indptr[rows]
        rows = np.unique(factor.indices[starts[starts < factor.indptr[rows + 1]]])  # their parents
    return level
