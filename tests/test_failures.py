"""Each failure has its own condition, names its cause and leaves the model as it was."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx
from reactors import plant
from support import METHODS, optimum, solve, values, wishes

import pyomo_share as ps
from pyomo_share.messages import Status
from pyomo_share.solvers.embedded import Embedded
from pyomo_share.solvers.local import WholeResult


def assert_ends(model, condition, *fragments, **settings):
    before = values(model)
    results = solve(model, **settings)
    assert results.solver.termination_condition == condition, results.solver.message
    assert not pyo.check_optimal_termination(results)
    for fragment in fragments:
        assert fragment in results.solver.message
    assert values(model) == before
    assert results.share.rounds == len(results.share.history) < 250
    assert condition in str(results.share)
    return results.share


@pytest.mark.parametrize("method", METHODS)
def test_all_infeasible_subsystems_are_named(method):
    m = wishes()
    m.impossible = pyo.Constraint([0, 2], rule=lambda m, i: (m.x[i] - 1) ** 2 <= -1)
    assert_ends(m, "infeasible", "on their own: x[0], x[2].", "impossible[2]", method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("least", "shortfall"), [(3, "shortfall 3"), (2.001, "shortfall 0.003")])
def test_a_resource_that_cannot_cover_the_least_demand(method, least, shortfall):
    m = wishes()
    m.x.setlb(least)
    m.roomy = pyo.Constraint(expr=m.x[0] - m.x[1] <= 50)
    ps.share(m.roomy)
    assert "roomy" not in assert_ends(m, "infeasible", f"limit ({shortfall})", method=method).message


@pytest.mark.parametrize("method", METHODS)
def test_shared_rows_that_contradict_each_other(method):
    m = wishes()
    m.other = pyo.Constraint(expr=2 * sum(m.x.values()) == 15)
    ps.share(m.other)
    assert_ends(m, "infeasible", "limit", "other", method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_shortage_over_time(method):
    m = plant((0, 0, 1), dt=16, capacity=0.01)
    for b in m.reactor.values():
        b.filled = pyo.Constraint(expr=b.V[b.t.last()] >= 1.2)
    assert_ends(m, "infeasible", "feed.limit", "shortfall", method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_subsystem_that_is_unbounded(method):
    m = wishes()
    m.endless = pyo.Var(domain=pyo.NonNegativeReals)
    m.gain = pyo.Objective(expr=-m.endless)
    assert_ends(m, "unbounded", "endless", method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_trade_that_is_unbounded(method):
    m = pyo.ConcreteModel()
    m.sold, m.bought = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.NonNegativeReals)
    m.profit = pyo.Objective(expr=2 * m.sold - m.bought, sense="maximize")
    m.stock = pyo.Constraint(expr=m.sold - m.bought <= 1)
    ps.share(m.stock)
    assert_ends(m, "unbounded", "sold", method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_domain_error_names_its_row(method):
    m = wishes()
    m.x[1].setub(-1)
    m.root = pyo.Constraint(expr=pyo.log(m.x[1]) <= 1)
    assert_ends(m, "solverFailure", "NaN", "x[1]", "root", method=method)


def test_subgradient_recognises_linear_costs():
    m = wishes()
    m.x.setlb(0), m.x.setub(4)
    m.cost.set_value(-m.x[0] - 2 * m.x[1] - 3 * m.x[2])
    assert_ends(m, "minStepLength", "admm", method="subgradient")


def test_subgradient_recognises_a_subsystem_that_is_unbounded_at_most_prices():
    m = wishes()
    m.cost.set_value(-8 * m.x[0] + (m.x[1] - 4) ** 2 + (m.x[2] - 6) ** 2)
    assert_ends(m, "minStepLength", "unbounded at some prices: x[0]", "admm", method="subgradient")


@pytest.mark.parametrize("method", METHODS)
def test_round_limit(method):
    share = assert_ends(plant((0, 0, 1), dt=16), "maxIterations", "max_rounds", method=method, max_rounds=2)
    assert share.rounds <= 2
    assert share.usage.to_numpy().max() > 0
    assert share.variables["value"].notna().all()


@pytest.mark.parametrize("method", METHODS)
def test_time_limit(method):
    share = assert_ends(plant((0, 0, 1), dt=16), "maxTimeLimit", "timelimit", method=method, timelimit=1e-9)
    assert share.variables["value"].notna().all()


def press_ctrl_c(progress):
    signal.raise_signal(signal.SIGINT)


def raise_keyboard_interrupt(progress):
    raise KeyboardInterrupt


@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("callback", [press_ctrl_c, raise_keyboard_interrupt, lambda progress: True])
def test_interruption(method, callback):
    handler = signal.getsignal(signal.SIGINT)
    share = assert_ends(plant((0, 0, 1), dt=16), "userInterrupt", method=method, callback=callback)
    assert (share.rounds, share.usage.to_numpy().max() > 0) == (1, True)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.fixture
def ipopt_only(monkeypatch):
    monkeypatch.setattr("pyomo_share.agents.together._groups", lambda agents: [])


@pytest.mark.parametrize("lasting", [False, True])
def test_a_solve_that_fails_in_mid_run_is_retried_cold(monkeypatch, ipopt_only, lasting):
    real, calls = Embedded.solve, []

    def flaky(self, problem, units, goal, start, warm, watch):
        calls.append(warm)
        if len(calls) == 5 or (lasting and len(calls) > 5):
            return Status.FAILED, start
        return real(self, problem, units, goal, start, warm, watch)

    monkeypatch.setattr(Embedded, "solve", flaky)
    if lasting:
        assert_ends(wishes(), "solverFailure", "cold start: x[1]")
    else:
        assert optimum(wishes()).objective == approx(28, rel=1e-4)
    assert calls[4:6] == [True, False]


def test_a_solver_that_claims_a_wrong_optimum_is_not_believed(monkeypatch, ipopt_only):
    monkeypatch.setattr(
        Embedded, "solve", lambda self, problem, units, goal, start, *_: (Status.SOLVED, start)
    )
    assert_ends(wishes(), "minStepLength", "KKT")


def test_huge_prices_that_cancel_do_not_make_a_wrong_point_optimal(monkeypatch):
    def feasible_only(self, members, *_):
        points = [member.problem.point_at(np.array([2.0])) for member in members]
        return WholeResult(Status.SOLVED, np.array([1e12, -1e12]), points)

    monkeypatch.setattr(Embedded, "solve_whole", feasible_only)
    m = wishes()
    m.limit.set_value(sum(m.x.values()) == 6)
    m.again = pyo.Constraint(expr=sum(m.x.values()) == 6)
    ps.share(m.again)
    assert_ends(m, "minStepLength", "KKT", method="monolithic")


def test_a_model_that_admm_solves_is_not_called_infeasible(monkeypatch):
    monkeypatch.setattr(Embedded, "solve_whole", lambda *_: WholeResult(Status.INFEASIBLE, np.zeros(1), []))
    assert_ends(wishes(), "solverFailure", "ADMM solves", method="monolithic")


def with_component(name, make):
    def change(m):
        m.add_component(name, make(m))

    return change


def unset_param(m):
    m.culprit = pyo.Param(mutable=True)
    m.row = pyo.Constraint(expr=m.x[0] <= 2 * m.culprit)


def unset_bound(m):
    m.culprit = pyo.Param(mutable=True)
    m.x[0].setub(m.culprit)


def unset_fixed(m):
    m.culprit = pyo.Var()
    m.culprit.fix()
    m.row = pyo.Constraint(expr=m.x[0] * m.culprit <= 1)


def false_row(m):
    m.x[0].fix(1)
    m.culprit = pyo.Constraint(expr=m.x[0] >= 2)


def nan_data(m):
    m.p = pyo.Param(initialize=float("nan"), mutable=True)
    m.culprit = pyo.Constraint(expr=m.x[0] * m.p <= 1)


def crossed_bounds(m):
    m.culprit = pyo.Var(bounds=(2, 1))
    m.row = pyo.Constraint(expr=m.x[0] <= m.culprit)


def logical(m):
    m.choice = pyo.BooleanVar()
    m.culprit = pyo.LogicalConstraint(expr=m.choice)


def external(m):
    m.culprit = pyo.ExternalFunction(lambda x: x)
    m.row = pyo.Constraint(expr=m.culprit(m.x[0]) <= 1)


def foreign(m):
    m._other = [pyo.ConcreteModel()]
    m._other[0].culprit = pyo.Var()
    m.row = pyo.Constraint(expr=m.x[0] <= m._other[0].culprit)


REFUSED = [
    unset_param,
    unset_bound,
    unset_fixed,
    false_row,
    nan_data,
    crossed_bounds,
    logical,
    external,
    foreign,
]
REFUSED += [
    with_component("culprit", lambda m: pyo.SOSConstraint(var=m.x, sos=1)),
    with_component("culprit", lambda m: Disjunction(expr=[[m.x[0] <= 0], [m.x[0] >= 1]])),
    with_component("culprit", lambda m: pyo.Objective(expr=m.x[0], sense="maximize")),
    with_component("culprit", lambda m: pyo.Constraint(expr=pyo.inequality(m.x[0], m.x[1], 3))),
]


@pytest.mark.parametrize("method", ["admm", "monolithic"])
@pytest.mark.parametrize("spoil", REFUSED)
def test_models_that_cannot_be_used_name_the_component(spoil, method):
    m = wishes()
    spoil(m)
    with pytest.raises(ps.ShareError, match="culprit"):
        solve(m, method=method)


def test_an_abstract_model_is_refused():
    with pytest.raises(ps.ShareError, match="create_instance"):
        solve(pyo.AbstractModel())
