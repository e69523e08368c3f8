"""Two sparse LDL factorisations of a symmetric block-diagonal matrix, which is given by its lower triangle.

Both are made for one pattern. They read the matrix's entries anew each time that they factor it.
"""

from contextlib import suppress

import feral
import numpy as np
import qdldl
from scipy.sparse import csc_array, csc_matrix

from pyomo_share.arrays import Index, Matrix, Vector
from pyomo_share.numerics.thread_bound import ThreadBound
from pyomo_share.numerics.triangular import ForwardSubstitution

_PIVOT_THRESHOLD = 1e-4
_LARGE = 10_000  # rows in a block
_FAILURES = feral.FactorError, ValueError  # the latter if a pivot overflows


class Pivoting:
    """By FERAL, with Bunch-Kaufman pivots. It is stable for any matrix."""

    def __init__(self, lower: csc_array, blocks: int) -> None:
        self._lower, self._blocks = lower, blocks
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        self._matrix = feral.CscMatrix(lower.shape[0], starts, rows, lower.data)
        # Without the matching of MC64, a flowsheet's rows that are nearly dependent are taken to be so.
        # On a large matrix it takes most of the time, and so it waits until that seems to happen.
        self._scaling = "infnorm" if lower.shape[0] > _LARGE * blocks else "mc64"
        self._held = _new_solver(self._scaling)

    @property
    def _solver(self) -> feral.Solver:
        """FERAL's solver cannot change threads. Dask's tasks do, and then factor again."""
        if self._held.get() is None:
            self._held = _new_solver(self._scaling)
            with suppress(*_FAILURES):
                self._held.get().factor(self._matrix)
        return self._held.get()

    def factor(self) -> tuple[Index, Index]:
        """The numbers of negative and of zero eigenvalues in each block."""
        self._matrix.set_values(self._lower.data)
        try:
            _, inertia = self._solver.factor(self._matrix)
        except _FAILURES:
            inertia = None
        if (inertia is None or inertia.n_zero) and self._scaling != "mc64":
            self._scaling, self._held = "mc64", _new_solver("mc64")
            return self.factor()
        if inertia is None:
            return np.zeros(self._blocks, np.intp), np.ones(self._blocks, np.intp)
        if self._blocks == 1:
            return np.array([inertia.n_neg]), np.array([inertia.n_zero])
        factors = self._solver.factors()
        eigenvalues = _eigenvalues(*factors.d_blocks())
        if inertia.n_zero:
            eigenvalues[np.argsort(np.abs(eigenvalues))[: inertia.n_zero]] = 0.0
        return _count(eigenvalues, factors.perm, self._blocks)

    def solve(self, right: Matrix) -> Matrix:
        """For a right side in each column."""
        return self._solver.solve(np.ascontiguousarray(right))


def _new_solver(scaling: str) -> ThreadBound:
    solver = feral.Solver(parallel=False, ordering="amd", scaling=scaling, pivot_threshold=_PIVOT_THRESHOLD)
    return ThreadBound(solver)


class Static:
    """By QDLDL, without pivots. It is several times as fast, but may be wrong: test what it returns."""

    def __init__(self, lower: csc_array, blocks: int, ridge: Vector) -> None:
        """`ridge` is added to the entries, since every diagonal one must be nonzero."""
        self._lower, self._blocks, self._ridge = lower, blocks, ridge
        places = csc_array((np.arange(lower.nnz), lower.indices, lower.indptr), lower.shape)
        self._upper = csc_matrix(places.T)
        self._order, self._upper.data = self._upper.data, ridge[self._upper.data]
        self._solver = qdldl.Solver(self._upper, upper=True)
        self._forward: tuple[ForwardSubstitution, Index] | None = None

    def factor(self) -> tuple[Index, Index]:
        self._upper.data[:] = (self._lower.data + self._ridge)[self._order]
        self._solver.update(self._upper, upper=True)
        self._factor, self._pivots, self._permutation = self._solver.factors()
        return _count(self._pivots, self._permutation, self._blocks)

    def solve(self, right: Matrix) -> Matrix:
        solution = np.empty_like(right)
        for k, side in enumerate(right.T):
            solution[:, k] = self._solver.solve(side)
        return solution

    def inverse_form(self, rows: Index, right: Matrix) -> Matrix:
        """As in KktMatrices, by forward substitution alone: it is `y' inverse(D) y` with `L y = right`."""
        size, sides = len(self._pivots) // self._blocks, right.shape[2]
        if self._forward is None:
            places = np.argsort(self._permutation)[(rows + size * np.arange(self._blocks)[:, None]).ravel()]
            forward = ForwardSubstitution(self._factor, places)
            self._forward = forward, _members(self._permutation[forward.reach] // size, self._blocks)
        forward, members = self._forward
        half = forward.solve(self._factor.data, right.reshape(-1, sides))[members]
        weights = np.where(members < 0, 0.0, 1 / self._pivots[forward.reach[members]])
        return half.swapaxes(1, 2) @ (weights[:, :, None] * half)


def _members(block: Index, blocks: int) -> Index:
    """A row of positions for each block, filled up with -1."""
    counts = np.bincount(block, minlength=blocks)
    members = np.full((blocks, counts.max()), -1)
    members[np.arange(counts.max()) < counts[:, None]] = np.argsort(block, kind="stable")
    return members


def _count(eigenvalues: Vector, order: Index, blocks: int) -> tuple[Index, Index]:
    block = order // (len(order) // blocks)
    negative, zero = block[eigenvalues < 0], block[eigenvalues == 0]
    return np.bincount(negative, minlength=blocks), np.bincount(zero, minlength=blocks)


def _eigenvalues(diagonal: Vector, below: Vector) -> Vector:
    """Of a symmetric matrix whose diagonal blocks have one row or two."""
    pair = np.flatnonzero(below)
    first, second, beside = diagonal[pair], diagonal[pair + 1], below[pair]
    outer = (first + second) / 2 + np.copysign(np.hypot((first - second) / 2, beside), first + second)
    eigenvalues = diagonal.copy()
    eigenvalues[pair], eigenvalues[pair + 1] = outer, (first * second - beside**2) / outer
    return eigenvalues
