"""The master problem: the cheapest mix of columns that meets the shared rows."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csc_array, diags_array, eye_array, vstack

from pyomo_share.arrays import Index, Mask, Vector
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.numerics import highs
from pyomo_share.numerics.highs import LinearProgram, ModelStatus

_ZERO = 1e-9
_PRIMAL_SIMPLEX = 4  # new columns and new costs leave the last basis feasible


class Mix(NamedTuple):
    """Columns of the pool, with weights that add up to 1 for each sub-system, rays apart."""

    places: Index
    weights: Vector


class Step(NamedTuple):
    price: Vector
    mix: Mix
    is_held: Mask  # the rows whose price the box holds back, and which the mix therefore misses


class Master:
    """A linear program whose dual prices stay in a box: beyond it, a row may buy or sell what it lacks."""

    def __init__(self, ledger: Ledger, is_relaxed: bool) -> None:
        self._ledger, self._is_relaxed, self._market = ledger, is_relaxed, ledger.session.market
        self._places, self._seen = np.empty(0, np.intp), 0
        rows, empty = self._market.row_count, _statement(ledger, self._places)
        trades = block_array([[-eye_array(rows), eye_array(rows)]], format="csc")
        trades.resize(len(empty.row_lower), 2 * rows)
        zeros = np.zeros(2 * rows)
        self._highs = highs.load(
            empty._replace(cost=zeros, lower=zeros, upper=zeros + np.inf, matrix=trades),
            simplex_strategy=_PRIMAL_SIMPLEX,
            presolve="off",
        )

    def solve(self, centre: Vector, radius: Vector) -> Step | None:
        """None if it is unbounded, because no price in the box stops every ray."""
        self._take_new_columns()
        market, solver, deadline = self._market, self._highs, self._ledger.session.deadline
        rows, to_price = market.row_count, market.cost_scale / market.use_scale
        terms = np.concatenate([(centre + radius) / to_price, (radius - centre) / to_price])
        solver.changeColsCost(2 * rows, np.arange(2 * rows, dtype=np.int32), terms)
        status = highs.solve(solver, deadline)
        deadline.check()
        if status == ModelStatus.kTimeLimit:
            raise deadline.stop
        if status in (ModelStatus.kUnbounded, ModelStatus.kUnboundedOrInfeasible):
            return None
        if status != ModelStatus.kOptimal:
            raise Stop(Outcome.FAILED, "HiGHS could not solve the master problem. Bound the variables.")
        solution = solver.getSolution()
        bought, sold, weights = np.split(np.array(solution.col_value), [rows, 2 * rows])
        price = market.admissible(-np.array(solution.row_dual[:rows]) * to_price) + 0.0
        return Step(price, _mix(self._places, weights), bought + sold > _ZERO)

    def _take_new_columns(self) -> None:
        usable = self._ledger.pool.usable(self._is_relaxed)
        places, self._seen = self._seen + np.flatnonzero(usable[self._seen :]), len(usable)
        if len(places):
            cost, lower, upper, matrix, *_ = _statement(self._ledger, places)
            self._highs.addCols(
                len(places), cost, lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
            )
            self._places = np.append(self._places, places)


def choose(ledger: Ledger, places: Index, seconds: float) -> tuple[Mix | None, bool]:
    """The cheapest mix in which each sub-system keeps to one pattern, and whether the search was complete.

    It is the restricted master heuristic, with a binary variable for each pattern.
    """
    pool, weighing = ledger.pool, _statement(ledger, places)
    if not len(plans := np.flatnonzero(~pool.is_ray[places])):
        return None, True
    _, group = np.unique(
        [pool.owner[places[plans]], pool.pattern[places[plans]]], axis=1, return_inverse=True
    )
    count = group.max() + 1
    members, zeros = csc_array((np.ones(len(plans)), (group, plans)), (count, len(places))), np.zeros(count)
    statement = LinearProgram(
        np.append(weighing.cost, zeros),
        np.append(weighing.lower, zeros),
        np.append(weighing.upper, zeros + 1),
        block_array([[weighing.matrix, None], [members, -eye_array(count)]], format="csc"),
        np.append(weighing.row_lower, zeros),
        np.append(weighing.row_upper, zeros),
        np.arange(len(places) + count) >= len(places),
        weighing.constant,
    )
    target = ledger.target / ledger.session.market.cost_scale
    solver = highs.load(statement, mip_rel_gap=ledger.gap / 10, mip_abs_gap=0.0, objective_target=target)
    if ledger.plan is not None:
        taken = np.isin(places, ledger.plan).astype(float)
        known = np.append(taken, members @ taken)
        solver.setSolution(len(known), np.arange(len(known), dtype=np.int32), known)
    status = highs.branch(solver, ledger.session.deadline, seconds)
    is_complete = status in (ModelStatus.kOptimal, ModelStatus.kInfeasible)
    if (found := highs.values(solver)) is None:
        return None, is_complete
    weights, is_chosen = found[: len(places)], found[len(places) :] > 0.5
    weights[plans] *= is_chosen[group]
    weights[plans] /= np.maximum(members @ weights, _ZERO)[group]
    return _mix(places, weights), is_complete


def _statement(ledger: Ledger, places: Index) -> LinearProgram:
    """In the market's scales: the shared rows, then for each sub-system that its weights add up to 1."""
    market, pool = ledger.session.market, ledger.pool
    ones, count = np.ones(len(market.subsystem_names)), len(places)
    owners = csc_array(
        (1.0 * ~pool.is_ray[places], (pool.owner[places], np.arange(count))), (len(ones), count)
    )
    return LinearProgram(
        pool.cost[places] / market.cost_scale,
        np.zeros(count),
        np.full(count, np.inf),
        vstack([diags_array(1 / market.use_scale) @ pool.use[:, places], owners], "csc"),
        np.append(market.lower / market.use_scale, ones),
        np.append(market.upper / market.use_scale, ones),
        constant=ledger.constant / market.cost_scale,
    )


def _mix(places: Index, weights: Vector) -> Mix:
    return Mix(places[weights > 0], weights[weights > 0])
