"""The shooting backend, against the simultaneous one and SciPy's integrator."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import objective, optimum, solve

import pyomo_share as ps

# Each feature adds rows for dx/dt to a block, and returns the same law for SciPy.


def implicit_form(b):
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: (2 + b.x[t] ** 2) * b.dx[t] + b.x[t] == b.u[t])
    return lambda t, x, u: (u - x) / (2 + x**2)


def explicit_time(b):
    b.wind = pyo.Param(b.t, default=lambda b, t: math.sin(t), mutable=True)
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - t * b.x[t] + b.wind[t])
    return lambda t, x, u: u - t * x + math.sin(t)


def nested_algebraic(b):
    b.valve = pyo.Block()
    b.valve.flow, b.valve.leak = pyo.Var(b.t, bounds=(None, 0.9)), pyo.Var(b.t)
    b.valve.loss = pyo.Expression(b.t, rule=lambda v, t: v.flow[t] + v.leak[t])
    b.valve.total = pyo.Constraint(b.t, rule=lambda v, t: v.flow[t] + 2 * v.leak[t] == 2 * b.x[t])
    b.valve.ratio = pyo.Constraint(b.t, rule=lambda v, t: v.flow[t] == 2 * v.leak[t])
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.u[t] - b.valve.loss[t] == b.dx[t])
    return lambda t, x, u: u - 1.5 * x


def implicit_algebraic(b):
    b.z = pyo.Var(b.t, initialize=0.3)
    b.law = pyo.Constraint(b.t, rule=lambda b, t: b.z[t] + b.z[t] ** 3 == b.x[t])
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.z[t])
    return lambda t, x, u: [u - brentq(lambda z: z + z**3 - x[0], -9, 9)]


def stiff(b):
    b.fast = pyo.Var(b.t, initialize=0.5)
    b.dfast = DerivativeVar(b.fast)
    b.fast[0].fix(0.5)
    b.lag = pyo.Constraint(b.t, rule=lambda b, t: b.dfast[t] == 1e5 * (b.x[t] - b.fast[t]))
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.fast[t] ** 2)
    return lambda t, y, u: [u - y[1] ** 2, 1e5 * (y[0] - y[1])]


def indexed_states(b):
    b.y = pyo.Var(["a", "b"], b.t, initialize=0)
    b.dy = DerivativeVar(b.y, wrt=b.t)
    b.y[:, 0].fix(0)
    b.chain = pyo.Constraint(
        ["a", "b"], b.t, rule=lambda b, i, t: b.dy[i, t] == (b.x[t] if i == "a" else b.y["a", t])
    )
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.y["b", t])
    return lambda t, y, u: [u - y[2], y[0], y[1]]


def free_parameter_and_start(b):
    b.k = pyo.Var(bounds=(0.1, 3))
    b.x[0].unfix()
    b.design = pyo.Objective(expr=(b.k - 1) ** 2 + b.x[0] ** 2)
    b.ode = pyo.Constraint(
        b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.k * b.x[t] if t else pyo.Constraint.Skip
    )
    return lambda t, x, u: u - b.k.value * x


def path_and_terminal_rows(b):
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - 0.3 * b.x[t])
    b.path = pyo.Constraint(b.t, rule=lambda b, t: b.x[t] ** 2 <= 0.64)
    b.x[2].fix(0.7)
    return lambda t, x, u: u - 0.3 * x


def steady_start(b):
    b.x[0].unfix()
    b.dx[0].fix(0)
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.x[t])
    return lambda t, x, u: u - x


FEATURES = [implicit_form, explicit_time, nested_algebraic, implicit_algebraic, stiff, indexed_states]
FEATURES += [free_parameter_and_start, path_and_terminal_rows, steady_start]


def pair(feature, end=2, elements=2):
    """Two trackers and a static buyer of the same supply, and the laws for SciPy."""
    m = pyo.ConcreteModel()
    m.supply = ps.SharedResource(capacity=1.5)
    m.unit, laws = pyo.Block([1, 2]), {}
    for i, b in m.unit.items():
        b.t = ContinuousSet(bounds=(0, end))
        b.u, b.x = pyo.Var(b.t, bounds=(-5, 2), initialize=0), pyo.Var(b.t, initialize=0.5)
        b.dx = DerivativeVar(b.x)
        b.x[0].fix()
        laws[i] = feature(b)
        ps.subsystem(
            b, time=b.t, controls=[b.u], running_cost=lambda b, t, i=i: (b.x[t] - i) ** 2 + 0.1 * b.u[t] ** 2
        )
        m.supply.draw(b.u)
    m.bought = pyo.Var(bounds=(0, None))
    m.bill = pyo.Objective(expr=m.bought**2)
    m.stock = pyo.Constraint(expr=m.unit[1].x[end] + m.unit[2].x[end] - m.bought <= 1.3)
    ps.share(m.stock)
    return discretize(m, dt=0.5, elements=elements), laws


def assert_follows_scipy(b, law):
    times = list(b.t)
    state = [
        b.x[0].value,
        *([0.5] if b.component("fast") is not None else [0, 0] if b.component("y") is not None else []),
    ]
    for before, t in pairwise(times):
        u = b.u[t].value
        state = solve_ivp(law, (before, t), state, "Radau", args=(u,), rtol=1e-9, atol=1e-11).y[:, -1]
        assert b.x[t].value == approx(state[0], abs=5e-5)
        assert b.dx[t].value == approx(np.ravel(law(t, state, u))[0], abs=5e-4)


@pytest.mark.parametrize("multiple", [False, True], ids=["single", "multiple"])
@pytest.mark.parametrize("feature", FEATURES)
def test_backends_agree_and_follow_scipy(feature, multiple):
    (shot, laws), (collocated, _) = pair(feature), pair(feature)
    optimum(shot, method="aladin", backend="shooting", multiple_shooting=multiple)
    optimum(collocated, method="monolithic")
    assert objective(shot) == approx(objective(collocated), rel=1e-4)
    assert_follows_scipy(shot.unit[2], laws[2])


@pytest.mark.parametrize("method", ["admm", "interior_point", "monolithic"])
def test_the_implicit_integrator_under_other_methods(method):
    (shot, _), (collocated, _) = pair(stiff, elements=1), pair(stiff, elements=1)
    assert optimum(shot, method=method, backend="shooting").objective == approx(
        optimum(collocated).objective, rel=1e-4
    )


def test_draws_that_depend_on_states():
    def model():
        m = tanks(capacity=9)
        m.volume = ps.SharedResource(capacity=5)
        for b in m.tank.values():
            b.weight = pyo.Expression(b.t, rule=lambda b, t: b.x[t] + 0.1 * b.x[t] ** 2)
            m.volume.draw(b.weight)
        return discretize(m, dt=2)

    assert optimum(model(), backend="shooting").objective == approx(optimum(model()).objective, rel=1e-4)


def test_multiple_shooting_for_unstable_dynamics():
    def unstable(b):
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == 3 * b.x[t] + b.u[t])

    (shot, _), (collocated, _) = pair(unstable, end=12), pair(unstable, end=12)
    share = optimum(shot, method="interior_point", backend="shooting", multiple_shooting=True)
    assert share.objective == approx(optimum(collocated, method="monolithic").objective, rel=1e-4)


def test_steps_are_refined_where_the_answer_needs_it_unless_the_user_sets_them():
    def decay(b):
        b.k = pyo.Var(bounds=(0, 20), initialize=0)
        b.design = pyo.Objective(expr=(b.k - 9) ** 2)
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.k * b.x[t])
        return lambda t, x, u: u - b.k.value * x

    m, laws = pair(decay, elements=1)
    optimum(m, method="aladin", backend="shooting")
    assert_follows_scipy(m.unit[1], laws[1])
    optimum(m, method="aladin", backend="shooting", integrator_steps=1)
    with pytest.raises(AssertionError):
        assert_follows_scipy(m.unit[1], laws[1])


def higher_index(b):
    b.force = pyo.Var(b.t)
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.force[t])
    b.track = pyo.Constraint(b.t, rule=lambda b, t: b.x[t] == 0.5 + t / 9)


def undeclared_control(b):
    b.force = pyo.Var(b.t)
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] + b.force[t])


def spans_times(b):
    implicit_form(b)
    b.periodic = pyo.Constraint(expr=b.u[0] == b.x[2])


@pytest.mark.parametrize(
    ("feature", "message"),
    [
        (higher_index, r"higher index.*unit\[1\]\.track"),
        (undeclared_control, r"unit\[1\]\.force"),
        (spans_times, r"unit\[1\]\.periodic"),
    ],
)
def test_what_cannot_be_integrated_is_named(feature, message):
    with pytest.raises(ps.ShareError, match=f"{message}.*simultaneous"):
        solve(pair(feature)[0], backend="shooting")


def test_rk4_refuses_an_implicit_dae():
    with pytest.raises(ps.ShareError, match=r"RK4.*unit\[1\]\.z"):
        solve(pair(implicit_algebraic)[0], backend="shooting", integrator="rk4")
