"""A sub-system's quadratic model for ALADIN: sparse, or condensed to a few degrees of freedom."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, vstack

from pyomo_share.agents.null_space import null_space
from pyomo_share.agents.optimality import Yardstick, kkt_error
from pyomo_share.arrays import Mask, Matrix, Vector, largest, sum_by
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.messages import Status
from pyomo_share.messages.aladin import LocalModel, Nonzeros
from pyomo_share.numerics.convexity import convexifying_weight, is_convex, unit_rows
from pyomo_share.solvers.local import Scales
from pyomo_share.tolerances import CANCELLED, FAR, LARGE, NOISE

_MOST_CONDENSED = 100  # degrees of freedom: the condensed model is dense in them
_OUTWEIGH = 10  # times the negative curvature: what is added across a limit that binds


class Expansion(NamedTuple):
    """The point of a LocalModel, and what its coordinates mean."""

    point: Point
    size: Vector
    basis: Matrix | None = None  # None if they are the scaled variables themselves
    concavity: float = 0.0  # the most negative curvature, also across limits that bind now

    def moved(self, step: Vector, problem: Problem) -> Point:
        change = self.size * (step if self.basis is None else self.basis @ step)
        return self.point._replace(x=np.clip(self.point.x + change, problem.lower, problem.upper))


def expand(
    problem: Problem, point: Point, price: Vector, scales: Scales, last: Expansion | None
) -> tuple[Expansion, LocalModel]:
    """The second-order model at a solution of the local problem."""
    model, nlp = _sparse_model(problem, point, price, scales), problem.nlp
    fixed = (model.limit_lower == model.limit_upper).sum() + (model.step_lower == model.step_upper).sum()
    if not len(model.hessian.value):
        return Expansion(point, scales.variable), model
    if nlp.size - fixed > _MOST_CONDENSED:
        (row, column, value), model = model.hessian, _convexified(model)
        concavity = max(-value[row == column].min(initial=0.0), largest(model.convexifier))
        return Expansion(point, scales.variable, None, concavity), model
    basis, concavity, model = _condensed(model, last.basis if last else None)
    return Expansion(point, scales.variable, basis, concavity), model


def _sparse_model(problem: Problem, point: Point, price: Vector, scales: Scales) -> LocalModel:
    nlp, size, slope = problem.nlp, scales.variable, problem.slope(point, price)
    (row, column), (left, right), m = nlp.jacobian_pattern, nlp.hessian_pattern, nlp.row_count
    cost_scale = scales.cost_under(price)
    entries = np.where(np.isfinite(slope.jacobian), slope.jacobian, 0.0) * size[column]
    bends = np.where(np.isfinite(slope.hessian), slope.hessian, 0.0) * size[left] * size[right]
    in_rows, in_cost, apart = row < m, row == m + nlp.use_count, left != right
    in_use = ~in_rows & ~in_cost
    return LocalModel(
        Status.SOLVED,
        slope.outputs[m:-1],
        kkt_error(problem, point, slope, price, Yardstick(scales._replace(cost=cost_scale or 1.0))),
        float(slope.outputs[-1]),
        cost_scale,
        sum_by(column[in_cost], entries[in_cost], nlp.size),
        Nonzeros(
            np.append(left, right[apart]), np.append(right, left[apart]), np.append(bends, bends[apart])
        ),
        np.zeros(nlp.size),
        Nonzeros(row[in_use] - m, column[in_use], entries[in_use]),
        Nonzeros(row[in_rows], column[in_rows], entries[in_rows] / scales.row[row[in_rows]]),
        *_room(slope.outputs[:m], problem.row_lower, problem.row_upper, scales.row),
        *_room(point.x, problem.lower, problem.upper, size),
    )


def _room(value: Vector, lower: Vector, upper: Vector, scale: Vector) -> tuple[Vector, Vector]:
    """How far a value may move. The local solve has met the limits, so no step is needed for that."""
    below, above = np.fmin((lower - value) / scale, 0), np.fmax((upper - value) / scale, 0)
    return np.where(lower == upper, 0.0, below), np.where(lower == upper, 0.0, above)


def _convexified(model: LocalModel) -> LocalModel:
    """Negative curvature across an equality or a limit that binds is harmless, so outweigh it first."""
    n = len(model.gradient)
    hessian = _matrix(model.hessian, n, n)
    if is_convex(hessian):
        return model
    limits = vstack([_matrix(model.limit_jacobian, len(model.limit_lower), n), eye_array(n)], format="csr")
    held = limits[np.minimum(*np.abs(_all_limits(model))) < NOISE]
    held = diags_array(unit_rows(held)) @ held
    shift, identity = 0.0, eye_array(n)
    while (weight := convexifying_weight(hessian + shift * identity, held)) is None:
        shift = max(_OUTWEIGH * shift, largest(hessian.data) / FAR)
    hessian = coo_array(hessian + weight * (held.T @ held) if weight else hessian)
    nonzeros = Nonzeros(hessian.row.astype(np.intp), hessian.col.astype(np.intp), hessian.data)
    return model._replace(hessian=nonzeros, convexifier=np.full(n, shift))


def _condensed(model: LocalModel, last: Matrix | None) -> tuple[Matrix, float, LocalModel]:
    """In coordinates that keep the equalities and diagonalise the Hessian; with their basis and concavity."""
    n, m, (lower, upper) = len(model.gradient), len(model.limit_lower), _all_limits(model)
    row, column, value = model.limit_jacobian
    limits = Nonzeros(
        np.append(row, m + np.arange(n)), np.append(column, np.arange(n)), np.append(value, np.ones(n))
    )
    equal = lower == upper
    basis = null_space(_rows(limits, equal), int(equal.sum()), n, last)
    ranged = ~equal[:m]
    normals = np.vstack([np.zeros((m, basis.shape[1])), basis])
    normals[:m][ranged] = _times(_rows(model.limit_jacobian, ranged), basis, int(ranged.sum()))
    length = np.linalg.norm(normals, axis=1)
    kept = ~equal & (np.isfinite(lower) | np.isfinite(upper)) & (length > CANCELLED)

    hessian = basis.T @ _times(model.hessian, basis, n)
    curvature, rotation = np.linalg.eigh(hessian)
    if (concavity := -float(curvature.min(initial=0.0))) > CANCELLED * largest(curvature):
        # Only the curvature along the limits that bind matters, and flipping the rest would spoil it.
        binding = kept & (np.minimum(-lower, upper) < NOISE)
        across = normals[binding] / length[binding, None]
        reach, directions = np.linalg.eigh(across.T @ across)
        along = directions[:, reach < CANCELLED] @ directions[:, reach < CANCELLED].T
        curvature, rotation = np.linalg.eigh(
            along @ hessian @ along + _OUTWEIGH * concavity * across.T @ across
        )
    basis, diagonal, free = basis @ rotation, np.arange(len(curvature)), np.full(len(curvature), np.inf)
    condensed = model._replace(
        gradient=model.gradient @ basis,
        hessian=Nonzeros(diagonal, diagonal, curvature),
        convexifier=np.abs(curvature) - curvature,
        use_jacobian=_nonzeros(_times(model.use_jacobian, basis, len(model.use))),
        limit_jacobian=_nonzeros(normals[kept] @ rotation),
        limit_lower=lower[kept],
        limit_upper=upper[kept],
        step_lower=-free,
        step_upper=free,
    )
    return basis, concavity, condensed


def _all_limits(model: LocalModel) -> Matrix:
    """The lower and the upper limits of the rows, followed by those of the step."""
    return np.hstack([(model.limit_lower, model.limit_upper), (model.step_lower, model.step_upper)])


def _rows(nonzeros: Nonzeros, chosen: Mask) -> Nonzeros:
    kept = chosen[nonzeros.row]
    return Nonzeros((np.cumsum(chosen) - 1)[nonzeros.row[kept]], nonzeros.column[kept], nonzeros.value[kept])


def _matrix(nonzeros: Nonzeros, height: int, width: int) -> Any:
    return csr_array((nonzeros.value, nonzeros[:2]), shape=(height, width))


def _times(nonzeros: Nonzeros, basis: Matrix, height: int) -> Matrix:
    if height * len(basis) > LARGE:
        return _matrix(nonzeros, height, len(basis)) @ basis
    dense = np.zeros((height, len(basis)))
    dense[nonzeros[:2]] = nonzeros.value
    return dense @ basis


def _nonzeros(dense: Matrix) -> Nonzeros:
    row, column = np.nonzero(dense)
    return Nonzeros(row, column, dense[row, column])
