"""Scaling, the optimality test and the verdicts, each on a small model that once misled them."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from support import METHODS, ROBUST, assert_kkt, objective, optimum, solve, wishes, with_duals

import pyomo_share as ps
from pyomo_share.agents import agent
from pyomo_share.agents.scaling import settled_scales
from pyomo_share.backends.problem import pose
from pyomo_share.backends.simultaneous import compile_simultaneous
from pyomo_share.decompose.decomposition import decompose
from pyomo_share.messages import Status
from pyomo_share.solvers.embedded import Embedded
from pyomo_share.solvers.local import Scales, WholeResult


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("none", [1e9, 1e20])
def test_huge_limits_change_nothing(method, none):
    def build(limit):
        m = wishes()
        m.x.setlb(-limit), m.x.setub(limit)
        m.roomy = pyo.Constraint([0, 1], rule=lambda m, i: (-limit, 2 * m.x[i], limit))
        m.vast = pyo.Constraint(expr=(-limit, m.x[0] - m.x[1], limit))
        m.limit.set_value((-limit, sum(m.x.values()), 6))
        ps.share(m.vast)
        return m

    plain, huge = optimum(build(np.inf), method=method), optimum(build(none), method=method)
    assert huge.objective == approx(28, rel=1e-4)
    assert huge.rounds <= plain.rounds + 2


@pytest.mark.parametrize("method", ["admm", "aladin", "monolithic"])
def test_a_huge_bound_still_holds(method):
    m = wishes()
    m.far = pyo.Var(bounds=(0, 1e9))
    m.gain = pyo.Objective(expr=-m.far)
    optimum(m, method=method)
    assert m.far.value == approx(1e9)


@pytest.mark.parametrize("method", ["admm", "aladin", "monolithic"])
def test_complementary_variables(method):
    """Each unit charges or releases. The first wants 3 and the second 4, and together they get 5."""
    m = pyo.ConcreteModel()
    m.charge, m.release = (pyo.Var([1, 2], bounds=(0, 5), initialize=start) for start in (1, 0.1))
    m.either = pyo.Constraint([1, 2], rule=lambda m, i: m.charge[i] * m.release[i] <= 0)
    m.cost = pyo.Objective(expr=sum((m.charge[i] - 2 - i) ** 2 + (m.release[i] - 0.5) ** 2 for i in (1, 2)))
    m.cap = pyo.Constraint(expr=sum(m.charge[i] - m.release[i] for i in (1, 2)) <= 5)
    ps.share(m.cap)
    assert optimum(m, method=method).objective == approx(2.5, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_the_derivative_of_a_held_control_is_zero_only_up_to_rounding(method):
    m = tanks(spans=((0, 2), (0, 2)))
    for b in m.tank.values():
        b.rate = DerivativeVar(b.u, bounds=(-0.1, 0.1))
    share = optimum(discretize(m, dt=1), method=method)
    assert share.objective == approx(4, rel=1e-4)  # u = 1 throughout
    assert share.rounds < 40


@pytest.mark.parametrize("method", ROBUST)
def test_a_zero_beside_a_trace(method):
    """A property that is zero, times a mole fraction of 1e-12, as in a flowsheet with an absent phase."""
    m = wishes()
    m.enthalpy, m.trace, m.total = pyo.Var(initialize=0), pyo.Var(initialize=1e-12), pyo.Var(initialize=1e4)
    m.none = pyo.Constraint(expr=2 * m.enthalpy == 0)
    m.absent = pyo.Constraint(expr=1e6 * m.trace == 1e-6)
    m.mixture = pyo.Constraint(expr=m.total - m.trace * m.enthalpy - 1e4 * m.x[2] == 0)
    m.cap = pyo.Constraint(expr=m.total <= 4.25e4)
    assert optimum(m, method=method).objective == approx(30.625, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_a_shared_row_that_holds_one_variable_at_zero(method):
    m = wishes()
    m.angle = pyo.Var(initialize=0.3)
    m.flow = pyo.Constraint(expr=m.x[2] + pyo.sin(m.angle) + m.angle**2 <= 4.25)
    m.reference = pyo.Constraint(expr=m.angle == 0)
    ps.share(m.reference)
    assert optimum(m, method=method).objective == approx(30.625, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_a_free_sink_leaves_prices_of_zero(method):
    """Wind exceeds demand in every other hour. In the others gas, at 40, makes up 5."""
    m, hours = with_duals(pyo.ConcreteModel()), range(6)
    m.gas, m.excess = (pyo.Var(hours, bounds=(0, None)) for _ in range(2))
    m.balance = pyo.Constraint(hours, rule=lambda m, t: m.gas[t] - m.excess[t] == (5 if t % 2 else -7 - t))
    m.cost = pyo.Objective(expr=40 * sum(m.gas.values()))
    ps.share(m.balance)
    optimum(m, method=method)
    assert [objective(m), m.dual[m.balance[0]], m.dual[m.balance[1]]] == approx(
        [600, 0, 40], rel=1e-4, abs=1e-3
    )


@pytest.mark.parametrize("method", ROBUST)
def test_a_scale_that_was_guessed_too_large_hides_no_violation(method):
    """y stands for (x - 3)^2. Its row has no slope at the start, so nothing tells how small y is."""
    m = wishes()
    m.big, m.y = pyo.Var(initialize=3e5), pyo.Var()
    m.same = pyo.Constraint(expr=m.big / 1e5 - m.x[0] == 0)
    m.curve = pyo.Constraint(expr=1e5 * m.y - (m.big / 1e5 - 3) ** 2 >= 0)
    m.cost.set_value(1e5 * m.y + 2 * (m.x[1] - 4) ** 2 + 4 * (m.x[2] - 6) ** 2)
    assert optimum(m, method=method).objective == approx(28, rel=1e-4)


def test_a_subsystem_with_no_size_of_its_own_borrows_one():
    """Two roads with delays 1 + v / 1e6 and 2 + v / 1e6 carry 3e6 cars: 2e6 and 1e6."""
    m = pyo.ConcreteModel()
    m.route, m.flow = (pyo.Var([1, 2], bounds=(0, None)) for _ in range(2))
    m.trips = pyo.Constraint(expr=sum(m.route.values()) == 3e6)
    m.same = pyo.Constraint([1, 2], rule=lambda m, k: m.route[k] - m.flow[k] == 0)
    m.cost = pyo.Objective(expr=sum(k * v + v**2 / 2e6 for k, v in m.flow.items()))
    ps.share(m.same)
    assert optimum(m, method="monolithic").rounds == 1
    assert m.flow[1].value == approx(2e6, rel=1e-4)


@pytest.mark.parametrize("method", ["admm", "interior_point", "monolithic"])
def test_the_modellers_own_scaling_is_always_tried(method, monkeypatch):
    guess = agent.first_scales

    def useless(*arguments):
        scales = guess(*arguments)
        return scales._replace(row=1e-200 * scales.row)

    monkeypatch.setattr(agent, "first_scales", useless)
    m = wishes()
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=pyo.exp(m.y) + m.y - m.x[2] == 0)
    m.cap = pyo.Constraint(expr=m.x[2] ** 2 <= 4.25**2)
    assert optimum(m, method=method).objective == approx(30.625, rel=1e-4)
    assert_kkt(m)


@pytest.mark.parametrize("method", ["admm", "aladin", "monolithic"])
def test_a_model_whose_start_is_feasible_is_never_called_infeasible(method, monkeypatch):
    monkeypatch.setattr("pyomo_share.agents.together._groups", lambda agents: [])
    monkeypatch.setattr(Embedded, "solve", lambda _, p, s, g, start, *rest: (Status.INFEASIBLE, start))
    monkeypatch.setattr(Embedded, "solve_whole", lambda *_: WholeResult(Status.INFEASIBLE, np.zeros(1), []))
    assert solve(wishes(), method=method).share.status == "solverFailure"


def epigraph(capacity):
    m = pyo.ConcreteModel()
    m.x, m.c = pyo.Var([1, 2], bounds=(20, 25)), pyo.Var([1, 2])
    m.curve = pyo.Constraint([1, 2], rule=lambda m, i: m.c[i] >= i * m.x[i])
    m.cost = pyo.Objective(expr=m.c[1] + m.c[2])
    m.cap = pyo.Constraint(expr=m.x[1] + m.x[2] <= capacity)
    ps.share(m.cap)
    return m


@pytest.mark.parametrize("method", METHODS)
def test_a_shortage_among_costs_that_are_written_as_rows(method):
    share = solve(epigraph(30), method=method).share
    assert (share.status, "cap (shortfall 10)" in share.message) == ("infeasible", True)


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_that_drifts_is_not_unbounded(method):
    m = wishes()
    m.spare = pyo.Var()
    m.above = pyo.Constraint(expr=m.spare >= m.x[0] ** 2)
    assert optimum(m, method=method).objective == approx(28, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_a_shortfall_is_true_or_called_a_lower_bound(method):
    """Alone, `limit` is 3 short. With `other` as it stands it is 5 short, and with less from it, less."""
    m = wishes()
    m.x.setlb(3)
    m.other = pyo.Constraint(expr=m.x[0] + 0.5 * m.x[1] >= 6.5)
    ps.share(m.other)
    message = solve(m, method=method).share.message
    stated = {name: float(amount) for name, amount in re.findall(r"(\w+) \(shortfall ([\d.]+)\)", message)}
    if stated:
        assert stated["limit"] + stated.get("other", 0) == approx(5, rel=0.1)
    else:
        assert 0 < float(re.search(r"at least ([\d.]+).*lower bound", message)[1]) <= 5.001


def test_a_subsystem_in_a_local_trap_proves_no_shortage():
    """x[0] starts in a hollow where it uses 0. Its cost draws it to another, where it uses 4."""
    m = wishes()
    m.x[0].value = -1
    m.x[1].setlb(1), m.x[2].setlb(1)
    m.cost.set_value(1e4 * (m.x[0] - 1) ** 2 + (m.x[1] - 4) ** 2 + (m.x[2] - 6) ** 2)
    hollows = 50 * (m.x[0] ** 2 - 1) ** 2 + 3 * m.x[0] - m.x[0] ** 3 + 2
    m.limit.set_value(hollows + m.x[1] + m.x[2] <= 5)
    m.x[1].value = m.x[2].value = 9
    assert solve(m, method="subgradient", max_rounds=80).share.status != "infeasible"


def test_only_an_error_that_tol_governs_is_quoted_beside_it():
    message = solve(wishes(), method="subgradient", max_rounds=12).share.message
    quoted = float(re.search(r"error is (\S+): .* loosen tol", message)[1])
    assert optimum(wishes(), method="subgradient", tol=1.1 * quoted).rounds <= 12
    assert "loosen tol" not in solve(wishes(), method="subgradient", max_rounds=1).share.message


@pytest.mark.parametrize("method", ROBUST)
def test_a_design_variable_that_subsystems_share(method):
    """Two leaking tanks share a feed and one leak rate. The value is IPOPT's, on the whole model."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 2)), pyo.Var(bounds=(0.1, 3), initialize=1)
    m.feed, m.tank = ps.SharedResource(capacity=1.5), pyo.Block([2, 3])
    for level, b in m.tank.items():
        b.u, b.x = pyo.Var(m.t, bounds=(0, 2), initialize=0.5), pyo.Var(m.t, initialize=0.1)
        b.dx, b.k = DerivativeVar(b.x), pyo.Var(bounds=(0.1, 3), initialize=1)
        b.x[0].fix(0)
        b.leak = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.k * b.x[t])
        ps.subsystem(
            b,
            time=m.t,
            controls=[b.u],
            running_cost=lambda b, t, goal=level: (b.x[t] - goal) ** 2 + 0.1 * b.u[t] ** 2,
        )
        m.feed.draw(b.u)
    m.same = pyo.Constraint([2, 3], rule=lambda m, i: m.tank[i].k == m.k)
    m.capital = pyo.Objective(expr=1 / m.k)
    ps.share(m.same)
    assert optimum(discretize(m, dt=1, ncp=1), method=method).objective == approx(15.404607, rel=1e-4)


def test_residue_does_not_pass_its_scale_on():
    """x[0] was once taken for 1e-4. Now it is 3e-8, in a row that is solved in scales of one."""
    m = wishes()
    m.y = pyo.Var(initialize=0)
    m.link = pyo.Constraint(expr=m.x[0] + m.y == 0)
    part = decompose(m).parts[0]
    problem, price = pose(part, compile_simultaneous(part.structure, presolve=False)), np.zeros(1)
    point, previous = (
        problem.point_at(np.array([3e-8, 0])),
        Scales(np.array([1e-4, 1]), np.ones(1), np.ones(1), 1.0),
    )
    scales = settled_scales(problem, point.x, problem.slope(point, price), np.ones(1), price, previous)
    assert scales.row[0] >= 1e-4
