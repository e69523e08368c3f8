"""A sub-system's quadratic model for ALADIN."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, coo_array, csr_array, diags_array, eye_array, vstack
from scipy.sparse.linalg import splu

from pyomo_share.agents.agent import LEAST_COST_SHARE, Agent
from pyomo_share.agents.optimality import Yardstick, kkt_error
from pyomo_share.arrays import Matrix, Vector, largest
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Offer, Quote, Status
from pyomo_share.messages.aladin import LocalModel, Propose
from pyomo_share.solvers.local import Goal, Scales

_RIDGE = 1e-13
_RANK = 1e-6  # directions shorter than this are what is left of the ridge
_FLAT = 1e-9  # a limit whose gradient is smaller cannot be moved
_TOUCHING = 1e-7


class Expansion(NamedTuple):
    """The point of a LocalModel, and the change in x for each of its coordinates."""

    point: Point
    basis: Matrix

    def moved(self, step: Vector, problem: Problem) -> Point:
        return self.point._replace(x=np.clip(self.point.x + self.basis @ step, problem.lower, problem.upper))


class AladinHalf:
    requests = (Propose,)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._deadline = agents, deadline
        self._accepted: dict[Agent, Expansion] = {}
        self._latest: dict[Agent, Expansion] = {}

    def answer(self, requests: Sequence[Propose]) -> list[LocalModel | Offer]:
        return list(map(self._propose, self._agents, requests))

    def _propose(self, agent: Agent, request: Propose) -> LocalModel | Offer:
        if not agent.nlp.has_cost:  # a price that is only noise would otherwise set its scale
            cost = max(agent.scales.cost, LEAST_COST_SHARE * request.cost_scale)
            agent.scales = agent.surveyed_scales = agent.scales._replace(cost=cost)
        if request.accept:
            self._accepted[agent] = self._latest[agent]
        if request.step is not None:
            agent.point = self._accepted[agent].moved(request.step, agent.problem)
        goal = Goal(Quote.plain(request.price), True, request.stiffness, agent.point.x)
        if (status := agent.adopt(goal, self._deadline)) is not Status.SOLVED:
            return Offer(status, agent.problem.use(agent.point.x))
        self._latest[agent], model = expand(agent.problem, agent.point, request.price, agent.scales)
        return model


def expand(problem: Problem, point: Point, price: Vector, scales: Scales) -> tuple[Expansion, LocalModel]:
    """Linearise, eliminate the equalities, and make the Hessian that remains positive."""
    nlp, size, slope = problem.nlp, scales.variable, problem.slope(point, price)
    cost_scale = scales.cost_under(price)
    (row, column), (left, right), m = nlp.jacobian_pattern, nlp.hessian_pattern, nlp.row_count
    entries = np.nan_to_num(slope.jacobian, posinf=0.0, neginf=0.0) * size[column]
    jacobian = coo_array((entries, (row, column)), shape=(len(slope.outputs), nlp.size)).tocsr()
    halves = np.nan_to_num(slope.hessian, posinf=0.0, neginf=0.0) * np.where(left == right, 0.5, 1.0)
    triangle = coo_array((halves * size[left] * size[right], (left, right)), shape=(nlp.size,) * 2)

    # Rows and bounds alike, scaled and measured from the point.
    limits = csr_array(vstack([diags_array(1 / scales.row) @ jacobian[:m], eye_array(nlp.size)]))
    value, scale = np.append(slope.outputs[:m], point.x), np.append(scales.row, size)
    lower = (np.append(problem.row_lower, problem.lower) - value) / scale
    upper = (np.append(problem.row_upper, problem.upper) - value) / scale
    basis = null_space(limits[lower == upper])
    kept = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    limit_jacobian = limits[kept] @ basis
    lower, upper = np.minimum(lower[kept], 0), np.maximum(upper[kept], 0)
    length = np.linalg.norm(limit_jacobian, axis=1)

    hessian = basis.T @ ((triangle + triangle.T) @ basis)
    curvature, rotation = np.linalg.eigh(hessian)
    if len(curvature) and curvature[0] < -_FLAT * largest(curvature):
        # Negative curvature across a binding limit is harmless. Flipping it would spoil the curvature
        # along the limit, and with it the fast convergence, so outweigh it first.
        binding = (np.minimum(-lower, upper) < _TOUCHING) & (length > _FLAT)
        normals = limit_jacobian[binding] / length[binding, None]
        curvature, rotation = np.linalg.eigh(hessian - 10 * curvature[0] * normals.T @ normals)
    basis = basis @ rotation
    tail = jacobian[m:] @ basis

    movable = length > _FLAT
    model = LocalModel(
        Status.SOLVED,
        slope.outputs[m:-1],
        kkt_error(problem, point, slope, price, Yardstick(scales._replace(cost=cost_scale or 1.0))),
        float(slope.outputs[-1]),
        cost_scale,
        tail[-1],
        np.abs(curvature),
        tail[:-1],
        limit_jacobian[movable] @ rotation,
        lower[movable],
        upper[movable],
    )
    return Expansion(point, size[:, None] * basis), model


def null_space(matrix: csr_array) -> Matrix:
    """An orthonormal basis of the null space, from one sparse factorisation. Rows may be dependent."""
    rows, size = matrix.shape
    if not rows:
        return np.eye(size)
    factors = splu(block_array([[eye_array(size), matrix.T], [matrix, -_RIDGE * eye_array(rows)]]).tocsc())

    def project(vectors: Matrix) -> Matrix:
        return factors.solve(np.vstack([vectors, np.zeros((rows, vectors.shape[1]))]))[:size]

    # Projected random vectors span it, once there are more of them than it has dimensions.
    spare = 4
    while True:
        count = min(size, max(size - rows, 0) + spare)
        vectors = np.eye(size) if count == size else np.random.default_rng(0).normal(size=(size, count))
        basis, lengths, _ = np.linalg.svd(project(project(vectors)), full_matrices=False)
        if count == size or lengths[-1] < _RANK:
            return basis[:, lengths > _RANK]
        spare *= 4
