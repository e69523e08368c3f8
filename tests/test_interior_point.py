"""Each safeguard of the interior-point method, on a model that needs it and whose answer is known."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import assert_kkt, objective, optimum, random_convex, solve, values, wishes, with_duals

import pyomo_share as ps
from pyomo_share.agents.host import Host
from pyomo_share.messages.newton import NewtonCorrection, NewtonResume, NewtonStep, SparseSlope
from pyomo_share.methods.interior_point import schur
from pyomo_share.numerics.kkt_matrix import KktMatrices

seeds = st.integers(0, 10_000)


def by_newton(model):
    return optimum(model, method="interior_point", max_rounds=100)


def steps(share):
    return list(share.history["step"])


@pytest.fixture
def heard(monkeypatch):
    """Each request to the first sub-system, with all replies."""
    exchanges, ask = [], Host.ask

    def overhear(host, requests):
        exchanges.append((requests[0], ask(host, requests)))
        return exchanges[-1][1]

    monkeypatch.setattr(Host, "ask", overhear)
    return exchanges


def pair(cost, row, start=(0.0, 0.0), bounds=(None, None)):
    """Two sub-systems of one variable each."""
    m = with_duals(pyo.ConcreteModel())
    m.x = pyo.Var(range(2), initialize=dict(enumerate(start)), bounds=bounds)
    m.cost = pyo.Objective(expr=cost(*m.x.values()))
    m.row = pyo.Constraint(expr=row(*m.x.values()))
    ps.share(m.row)
    return m


def test_a_concave_subsystem_in_a_convex_model_takes_the_plain_newton_step():
    m = pair(lambda x, y: -(x**2) + 3 * (y - 1) ** 2, lambda x, y: x == y)
    share = by_newton(m)
    assert values(m) == approx([1.5, 1.5])
    assert "inertia" not in steps(share)
    assert share.rounds <= 5


def test_a_model_that_is_concave_where_it_starts_does_not_end_at_the_maximum():
    m = pair(lambda x, y: x**4 - 2 * y**2, lambda x, y: x == y, start=(0.1, 0.1))
    assert "inertia" in steps(by_newton(m))
    assert values(m) == approx([1, 1], rel=1e-5)


def test_a_second_order_correction_overcomes_the_maratos_effect(heard):
    """Nocedal and Wright, Example 15.4. The full step raises both the cost and the violation."""
    start = math.cos(0.3), math.sin(0.3)
    m = pair(lambda x, y: 2 * (x**2 + y**2 - 1) - x, lambda x, y: x**2 + y**2 == 1, start)
    share = by_newton(m)
    assert values(m) == approx([1, 0], abs=1e-5)
    assert any(isinstance(request, NewtonCorrection) for request, _ in heard)
    assert share.rounds <= 12


@pytest.mark.parametrize("barrier", [1, 1e-6])
def test_restoration_solves_the_counterexample_of_waechter_and_biegler(barrier, heard):
    """Mathematical Programming 88 (2000): steps along the linearised rows jam far from the feasible set."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-2)
    m.s = pyo.Var(range(2), bounds=(0, None), initialize={0: 3, 1: 1})
    m.cost = pyo.Objective(expr=m.x)
    m.own = pyo.Constraint(expr=m.x**2 - m.s[0] == 1)
    m.row = pyo.Constraint(expr=m.x - m.s[1] == 0.5)
    ps.share(m.row)
    assert "restoration" in steps(optimum(m, method="interior_point", max_rounds=100, barrier=barrier))
    assert values(m) == approx([1, 0, 0.5], abs=1e-5)
    resumed = next(request for request, _ in heard if isinstance(request, NewtonResume))
    assert resumed.barrier > 1e-4  # restoration has moved the point off its limits


def test_a_step_out_of_the_domain_is_shortened():
    m = pair(lambda x, y: x - pyo.log(x) + (y - 1) ** 2, lambda x, y: x + y <= 50, start=(30.0, 0.0))
    assert "line search" in steps(by_newton(m))
    assert values(m) == approx([1, 1], rel=1e-5)


def test_hock_schittkowski_71_with_its_sum_of_squares_shared():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.copy = pyo.Var(bounds=(1, 5), initialize=5)
    a, b, c, d = m.x.values()
    m.cost = pyo.Objective(expr=a * d * (a + b + c) + c)
    m.product = pyo.Constraint(expr=a * b * c * d >= 25)
    m.rows = pyo.ConstraintList()
    m.rows.add(a**2 + m.copy**2 + c**2 + d**2 == 40)
    m.rows.add(b == m.copy)
    ps.share(m.rows)
    by_newton(m)
    assert objective(m) == approx(17.0140173, rel=1e-6)


@pytest.mark.parametrize("factor", [1, 0.1, 3])
def test_shared_equalities_that_repeat_each_other(factor):
    m = wishes()
    m.same = pyo.Constraint([1, 2], rule=lambda m, k: (k * factor) * sum(m.x.values()) == k * factor * 6)
    ps.share(m.same)
    by_newton(m)
    assert values(m) == approx([-1, 2, 5], rel=1e-5)


def test_variables_that_nothing_determines():
    m = wishes()
    m.free = pyo.Var(range(2), initialize=1)
    m.law = pyo.Constraint(expr=m.free[0] + m.free[1] == m.x[0])
    assert "inertia" not in steps(by_newton(m))
    assert objective(m) == approx(28, rel=1e-6)
    assert abs(m.free[0].value) < 10


def test_a_use_that_costs_nothing_does_not_drift_away():
    m = pair(lambda x, y: (x - 1) ** 2, lambda x, y: x + y >= 2, start=(1.0, 1.0), bounds=(0, None))
    assert "new units" not in steps(by_newton(m))
    assert m.x[0].value == approx(1, rel=1e-4)
    assert m.x[1].value < 1e3


def test_a_subsystem_that_only_passes_a_stream_on():
    """Alone it is indifferent to its use, so that its slope is infinite."""
    m = pair(lambda x, y: (x - 1) ** 2 + (y - 3) ** 2, lambda x, y: x <= 50 - y)
    m.pipe = pyo.Var()
    m.cut = pyo.Constraint(range(2), rule=lambda m, k: m.x[k] - m.pipe == 0)
    ps.share(m.cut)
    by_newton(m)
    assert (*values(m), m.dual[m.cut[0]]) == approx((2, 2, 2, 2), rel=1e-5)


@pytest.mark.parametrize("term", [lambda x: x**1.5, lambda x: 0.01 * x * pyo.log(x)])
def test_an_optimum_at_a_bound_where_the_model_ends(term):
    m = pair(lambda x, y: term(x) + 30 * x + pyo.exp(y) - 2 * y, lambda x, y: x + y <= 5, (1.0, 3.0), (0, 9))
    assert "line search" not in steps(by_newton(m))
    assert values(m) == approx([0, math.log(2)], abs=1e-6)


def test_bounds_that_leave_no_interior():
    m = pair(lambda x, y: (x - 1) ** 2 + (y - 2) ** 2, lambda x, y: x + y == 0, bounds=(0, None))
    by_newton(m)
    assert values(m) == approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_huge_limits_change_nothing(huge):
    plain, bounded = wishes(), wishes()
    bounded.x.setlb(-huge)
    bounded.x.setub(huge)
    bounded.limit.set_value((-huge, bounded.limit.body, 6))
    assert by_newton(bounded).rounds == by_newton(plain).rounds
    assert values(bounded) == approx([-1, 2, 5], rel=1e-5)


def test_a_penalty_that_is_never_paid_costs_no_accuracy():
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(range(2))
    for k, b in m.plant.items():
        b.made = pyo.Var(range(40), bounds=(0, 1))
        b.missed = pyo.Var(range(40), bounds=(0, None))
        b.cost = pyo.Objective(expr=sum((1 + k) * b.made[t] + 1e5 * b.missed[t] for t in range(40)))
        ps.subsystem(b)
    m.demand = pyo.Constraint(
        range(40), rule=lambda m, t: sum(b.made[t] + b.missed[t] for b in m.plant.values()) == 1.5
    )
    ps.share(m.demand)
    by_newton(m)
    assert objective(m) == approx(40 * 2, rel=2e-5)


def test_a_start_that_cannot_be_evaluated_is_named():
    m = pair(lambda x, y: pyo.log(x - 5) + y**2, lambda x, y: x + y <= 9, bounds=(0, 4))
    share = solve(m, method="interior_point").share
    assert share.status == "solverFailure"
    assert "x[0]" in share.message


@given(seed=seeds, linear=st.booleans())
def test_sparse_slopes_give_the_same_steps(seed, linear):
    dense, sparse = random_convex(seed, linear), random_convex(seed, linear)
    rounds = by_newton(dense).rounds
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schur, "MOST_ENTRIES", 2)
        assert by_newton(sparse).rounds == rounds
    assert values(sparse) == approx(values(dense), abs=1e-5)
    assert_kkt(sparse)


def test_sparse_slopes_keep_the_inertia_of_the_whole(monkeypatch):
    monkeypatch.setattr(schur, "MOST_ENTRIES", 1)
    test_a_concave_subsystem_in_a_convex_model_takes_the_plain_newton_step()
    test_a_model_that_is_concave_where_it_starts_does_not_end_at_the_maximum()


def test_subsystems_in_thousands_of_rows_send_no_dense_slope(heard):
    m, hours = with_duals(pyo.ConcreteModel()), range(2_000)
    m.plant = pyo.Block(range(2))
    for k, b in m.plant.items():
        b.x = pyo.Var(hours, bounds=(0, None))
        b.cost = pyo.Objective(expr=sum((1 + k) * x**2 for x in b.x.values()))
        ps.subsystem(b)
    m.demand = pyo.Constraint(hours, rule=lambda m, t: m.plant[0].x[t] + m.plant[1].x[t] == 3)
    ps.share(m.demand)
    by_newton(m)
    assert (m.plant[0].x[7].value, m.dual[m.demand[7]]) == approx((2, 4), rel=1e-5)
    trials = [trial for request, replies in heard if isinstance(request, NewtonStep) for trial in replies]
    assert {type(trial.reached.sensitivity.slope) for trial in trials} == {SparseSlope}


def test_slopes_that_are_too_large_to_send_are_refused(monkeypatch):
    monkeypatch.setattr(schur, "MOST_ENTRIES", 2)
    m = wishes()
    with pytest.raises(ps.ShareError, match=r"more than 2 numbers: x\[0\].*workers=1"):
        solve(m, method="interior_point", workers=2)
    assert values(m) == [None] * 3


@given(seed=seeds, count=st.sampled_from([1, 3, 12]), convex=st.booleans())
def test_the_inertia_and_the_solution_of_each_matrix(seed, count, convex):
    rng, n, m = np.random.default_rng(seed), 5, 2
    matrices = np.triu(rng.normal(size=(count, n + m, n + m)))
    matrices[:, n:, n:] = 0.0
    row, column = np.triu_indices(n + m)
    stiffness, factored = np.full((count, n), 9.0 * convex), KktMatrices(row, column, n, m, n + m, count)
    concave = factored.factor(matrices[:, row, column], stiffness, m, barrier=0.1)

    matrices += np.triu(matrices, 1).transpose(0, 2, 1) + np.diag(np.pad(stiffness[0], (0, m)))
    assert list(concave) == list((np.linalg.eigvalsh(matrices) < 0).sum(axis=1) - m)
    solution = rng.normal(size=(count, n + m))
    assert factored.solve_precisely(np.einsum("kij,kj->ki", matrices, solution)) == approx(solution, abs=1e-4)


def test_many_matrices_get_pivots_when_they_need_them():
    """Rows that differ by 1e-6 would be lost under the ridge of a factorisation without pivots."""
    row, column, count = np.array([2, 2, 3, 3]), np.array([0, 1, 0, 1]), 12
    factored = KktMatrices(row, column, 2, 2, 4, count)
    assert not factored.factor(np.tile([1, 1, 1, 1 + 1e-6], (count, 1)), np.ones((count, 2)), 2, 0.1).any()
    solution = factored.solve_precisely(np.tile([0, 0, 0, 1e-6], (count, 1)))
    assert solution[:, :2] == approx(np.tile([-1, 1], (count, 1)), rel=1e-3)
