"""One or more sub-systems as a single program, and what may be asked of it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse import block_diag, coo_array, csc_array, diags_array

from pyomo_share.arrays import Mask, Vector, excess, largest, sum_by
from pyomo_share.backends.problem import Problem
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.linear import linearise, nonlinear_unknowns

_SWEEPS = 20
_WIDEST_RANGE = 1e8  # of the terms of an objective that a solver can bear


class Program:
    """The problems side by side. Its outputs are their rows, the total use of each shared row, and the cost.

    `limits` are the lower and upper ones of all shared rows. Without them, use is only priced.

    Attributes:
        size: The scale of each unknown; 1 for an integer.
        scale: The scale of each row and each use.
        matrix, offset: The outputs' tangent at the start, which is exact in the linear unknowns.
    """

    def __init__(self, problems: Sequence[Problem], limits: tuple[Vector, Vector] | None = None) -> None:
        self.problems = problems
        self.lower, self.upper, self.start = np.hstack([(p.lower, p.upper, p.start) for p in problems])
        self.is_integer = np.concatenate([integer_unknowns(p) for p in problems])
        self.is_nonlinear = np.concatenate([nonlinear_unknowns(p) for p in problems])
        self.is_linear = not self.is_nonlinear.any()
        self.lower[self.is_integer] = np.ceil(self.lower[self.is_integer])  # it may have an alias's bounds
        self.upper[self.is_integer] = np.floor(self.upper[self.is_integer])

        shared = np.unique(np.concatenate([p.part.shared_rows for p in problems]))
        use_limits = np.outer([-np.inf, np.inf], np.ones(len(shared)))
        if limits is not None:
            use_limits = np.array(limits)[:, shared]
        self.row_lower, self.row_upper = np.hstack(
            [*((p.row_lower, p.row_upper) for p in problems), use_limits]
        )
        first_row = np.cumsum([0, *(p.nlp.row_count for p in problems)])
        self.local_count = int(first_row[-1])
        self.target = np.concatenate(  # the output that each of the problems' outputs adds to
            [
                places
                for p, first in zip(problems, first_row, strict=False)
                for places in (
                    first + np.arange(p.nlp.row_count),
                    self.local_count + np.searchsorted(shared, p.part.shared_rows),
                    [len(self.row_lower)],
                )
            ]
        )
        self.adder = coo_array(
            (np.ones(len(self.target)), (self.target, np.arange(len(self.target))))
        ).tocsr()
        matrices, offsets = zip(*map(linearise, problems), strict=True)
        self.matrix, self.offset = (
            self.adder @ block_diag(matrices, "csr"),
            self.adder @ np.concatenate(offsets),
        )
        self.matrix.data[~np.isfinite(self.matrix.data)] = 0.0
        self.matrix.eliminate_zeros()
        self.size, self.scale = self._equilibrate()
        self._priced = self.matrix[self.local_count :].T.tocsr()
        self._row_magnitudes, self._priced_magnitudes = abs(self.matrix[:-1]), abs(self._priced)

    def split(self, x: Vector) -> list[Vector]:
        """Each problem's unknowns."""
        return np.split(x, np.cumsum([p.nlp.size for p in self.problems[:-1]], dtype=int))

    def outputs(self, x: Vector) -> Vector:
        if self.is_linear:
            return self.matrix @ x + self.offset
        pieces = [p.outputs(own) for p, own in zip(self.problems, self.split(x), strict=True)]
        return sum_by(self.target, np.concatenate(pieces), len(self.offset))

    def violation(self, x: Vector) -> float:
        """The largest of any row, relative to its terms. NaN if an output is not a number."""
        outputs = self.outputs(x)
        terms = self._row_magnitudes @ np.maximum(np.abs(x), self.size * ~self.is_integer)
        size = np.maximum(terms, np.abs(outputs[:-1]))
        error = excess(outputs[:-1], self.row_lower, self.row_upper) / np.where(size > 0, size, self.scale)
        return largest(error) + 0 * outputs[-1]

    def gradient(self, weights: Vector) -> Vector:
        """Of a weighted sum of the uses and the cost, at the start."""
        return self._priced @ weights

    def objective_scale(self, weights: Vector) -> float:
        """One of the smaller terms, since a huge penalty on a slack must not drown the costs in play."""
        terms = (self._priced_magnitudes @ np.abs(weights)) * self.size
        return max(_small_one(terms), largest(terms) / _WIDEST_RANGE) or 1.0

    def small_cost(self) -> float:
        """One of the smaller terms of the cost alone; zero if there is no cost."""
        terms = np.abs(self.matrix[[-1]].toarray()[0]) * self.size
        if not self.is_linear:  # their slope at the start may happen to vanish
            moved = np.clip(self.start + self.size * self.is_nonlinear, self.lower, self.upper)
            change = abs(self.outputs(moved)[-1] - self.outputs(self.start)[-1]) / self.is_nonlinear.sum()
            terms[self.is_nonlinear] = np.fmax(terms[self.is_nonlinear], change)
        return _small_one(terms)

    def scaled_rows(self) -> tuple[csc_array, Vector, Vector]:
        """The matrix and the limits of the linearised rows, without those that have no limit."""
        kept = np.flatnonzero(np.isfinite(self.row_lower) | np.isfinite(self.row_upper))
        matrix = diags_array(1 / self.scale[kept]) @ self.matrix[kept] @ diags_array(self.size)
        lower, upper = ((limit - self.offset[:-1]) / self.scale for limit in (self.row_lower, self.row_upper))
        return csc_array(matrix), lower[kept], upper[kept]

    def _equilibrate(self) -> tuple[Vector, Vector]:
        """Powers of two that bring entries, limits and bounds near 1, by least squares in their logarithms.

        That is the scaling of Curtis and Reid (1972). It gives much the same program in any units.
        """
        entries = self.matrix.tocoo()
        (height, width), row, column, logs = (
            entries.shape,
            entries.row,
            entries.col,
            np.log2(abs(entries.data)),
        )
        limits = _log_of_smaller(*(limit - self.offset[:-1] for limit in (self.row_lower, self.row_upper)))
        limits, bounds = np.append(limits, np.nan), _log_of_smaller(self.lower, self.upper)
        bounds = np.where(np.isnan(bounds), _log_of_smaller(self.start, self.start), bounds)
        in_row = np.maximum(np.bincount(row, minlength=height) + ~np.isnan(limits), 1)
        in_column = np.maximum(np.bincount(column, minlength=width) + ~np.isnan(bounds), 1)
        limits, bounds = np.nan_to_num(limits), np.nan_to_num(bounds)
        size = bounds * ~self.is_integer
        for _ in range(_SWEEPS):
            scale = (sum_by(row, logs + size[column], height) + limits) / in_row
            size = (sum_by(column, scale[row] - logs, width) + bounds) / in_column * ~self.is_integer
        return np.exp2(size.round()), np.exp2(scale[:-1].round())


def integer_unknowns(problem: Problem) -> Mask:
    """An unknown is integer if any of the variables that equal it is."""
    is_integer = np.zeros(problem.nlp.size, bool)
    is_integer[problem.nlp.alias[problem.part.structure.is_integer]] = True
    return is_integer


def _small_one(terms: Vector) -> float:
    """The first decile of those that are not zero, or zero."""
    terms = np.sort(terms[terms > 0])
    return float(terms[len(terms) // 10]) if len(terms) else 0.0


def _log_of_smaller(lower: Vector, upper: Vector) -> Vector:
    """Of the limits that are finite and not zero; NaN if neither is."""
    return np.fmin(*(np.log2(np.where(np.isfinite(v) & (v != 0), np.abs(v), np.nan)) for v in (lower, upper)))


class Effort(NamedTuple):
    """When branching may stop."""

    allowance: float = 0.0  # the distance from plan to bound, in units of cost
    gap: float = 0.0  # the same, relative to the plan's objective
    target: float = -math.inf  # an objective that is good enough
    nodes: int | None = None
    seconds: float = math.inf


class Task(NamedTuple):
    """Minimise `weights . (uses, cost) + constant` between these bounds."""

    weights: Vector
    lower: Vector
    upper: Vector
    is_relaxed: bool = False  # integer variables may take any value
    effort: Effort = Effort()
    constant: float = 0.0
    known: Vector | None = None  # a feasible point to start from


class Solution(NamedTuple):
    status: Status  # SOLVED if there is a point, even one that a limit left short of the best
    points: Sequence[Vector] = ()  # the best first
    bound: float = -math.inf  # proved; for a nonlinear program, provided that its relaxation is convex
    is_complete: bool = True  # no limit cut the search short


class Engine(Protocol):
    """A solver, prepared for one Program."""

    def solve(self, task: Task, deadline: Deadline) -> Solution: ...


@runtime_checkable
class BlockSolver(Protocol):
    """What holds the user's own solver, and hands it a Pyomo model."""

    def call(self, model: Any, deadline: Deadline, seconds: float) -> Any: ...
