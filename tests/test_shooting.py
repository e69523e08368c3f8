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
from pyomo_share.backends.problem import pose
from pyomo_share.backends.shooting import Shooting
from pyomo_share.decompose.decomposition import decompose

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


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_implicit_integrator_works_in_any_units(unit):
    def law(b):
        b.z = pyo.Var(b.t, initialize=0.4 * unit)
        b.law = pyo.Constraint(b.t, rule=lambda b, t: unit**2 * b.z[t] + b.z[t] ** 3 == unit**3 * b.x[t])
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.z[t] / unit)

    m, _ = pair(law, end=1, elements=1)
    optimum(m, backend="shooting", method="monolithic", integrator_steps=1)
    z = np.array([z.value for z in m.unit[1].z.values()]) / unit
    assert z + z**3 == approx([x.value for x in m.unit[1].x.values()], rel=1e-5)


def test_an_implicit_row_that_the_integrator_missed_counts_as_an_error():
    def rootless(b):
        b.z = pyo.Var(b.t, initialize=0.5)
        b.law = pyo.Constraint(b.t, rule=lambda b, t: b.z[t] ** 2 == 0.3 - t)
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t])

    part = decompose(pair(rootless, end=0.5, elements=1)[0], for_shooting=True).parts[1]
    backend = Shooting({}, 1e-5, "auto", 1, False)
    problem = pose(part, backend.compile(part))
    assert not backend.verify(problem, problem.start)[0] < 0.01


def test_a_start_that_does_not_fit_the_first_rows_is_mended():
    def holdup(b):
        b.del_component(b.dx)
        b.mass = pyo.Var(b.t, initialize=-1)
        b.dmass = DerivativeVar(b.mass)
        b.content = pyo.Constraint(b.t, rule=lambda b, t: b.mass[t] == 2 * b.x[t])
        b.ode = pyo.Constraint(
            b.t,
            rule=lambda b, t: b.dmass[t] == b.u[t] - 0.1 * pyo.sqrt(b.mass[t]) if t else pyo.Constraint.Skip,
        )

    (shot, _), (collocated, _) = pair(holdup), pair(holdup)
    for b in collocated.unit.values():
        b.mass[:].value = 1
    share = optimum(shot, method="monolithic", backend="shooting")
    assert share.objective == approx(optimum(collocated, method="monolithic").objective, rel=1e-4)


def fed(b):
    b.feed = pyo.Var(b.t, initialize=0.1)
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] + b.feed[t] - b.x[t])
    return lambda t, x, u: u + 0.1 - x


def test_an_input_that_is_free_only_at_the_first_point_is_data():
    m, laws = pair(fed)
    for b in m.unit.values():
        b.feed.fix(), b.feed[0].unfix(), b.dx[0].fix(0)
    optimum(m, method="aladin", backend="shooting")
    assert_follows_scipy(m.unit[2], laws[2])


@pytest.mark.filterwarnings("ignore:These trajectories are fixed")
def test_an_input_is_named_where_it_is_free():
    m, _ = pair(fed)
    for b in m.unit.values():
        b.feed.fix(), b.feed[1.5].unfix()
    with pytest.raises(ps.ShareError, match=r"no row determines unit\[1\]\.feed\[1\.5\]"):
        solve(m, backend="shooting")


def test_a_state_that_is_fixed_throughout_keeps_its_derivative_rows():
    m, _ = pair(implicit_form)
    m.unit[1].x.fix(0.5)
    with pytest.raises(ps.ShareError, match="simultaneous"):
        solve(m, backend="shooting")


def own_grid(transformation, **scheme):
    """Two integrators that their owner has discretised. Each starts at x = 1."""
    m = pyo.ConcreteModel()
    m.t, m.unit = ContinuousSet(bounds=(0, 1)), pyo.Block([1, 2])
    for b in m.unit.values():
        b.u, b.x = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=1)
        b.dx = DerivativeVar(b.x)
        b.x[0].fix(), b.u[0].fix()
        b.ode = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t])
    pyo.TransformationFactory(transformation).apply_to(m, **scheme)
    m.supply = pyo.Constraint(m.t, rule=lambda m, t: m.unit[1].u[t] + m.unit[2].u[t] >= -9)
    ps.share(m.supply)
    return m


def declare(m, **declaration):
    for b in m.unit.values():
        ps.subsystem(b, time=m.t, controls=[b.u], **declaration)
    return m


def effort(b, t):
    return b.x[t] ** 2 + b.u[t] ** 2


@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
@pytest.mark.parametrize(
    ("transformation", "nfe", "error"), [("dae.collocation", 3, 1e-5), ("dae.finite_difference", 30, 2e-2)]
)
def test_a_model_that_its_owner_discretised_can_use_both_backends(transformation, nfe, error, backend):
    """The Riccati equation gives each a cost of tanh(1)."""
    m = declare(own_grid(transformation, nfe=nfe), running_cost=effort)
    assert optimum(m, backend=backend, method="aladin").objective == approx(2 * math.tanh(1), rel=error)


def test_its_owner_may_hold_the_controls():
    m = own_grid("dae.collocation", nfe=1)
    for b in m.unit.values():
        b.held = pyo.Constraint(list(m.t)[1:-1], rule=lambda b, t: b.u[t] == b.u[1])
    share = optimum(declare(m, running_cost=effort), backend="shooting")
    assert share.objective == approx(2 * 13 / 16, rel=1e-4)  # 1 + u + 4 u^2 / 3 at u = -3/8


@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
def test_a_free_final_time_on_its_owners_grid(backend):
    """Going from 1 to 0.5 in the time T costs 1 / (4 T) + T, which is least at 0.5."""
    m = declare(
        own_grid("dae.finite_difference", nfe=4),
        running_cost=lambda b, t: b.u[t] ** 2 + 1,
        until=lambda b, t: b.x[t] <= 0.5,
    )
    share = optimum(m, backend=backend, final_times="search")
    assert (share.final_times, share.objective) == ({"unit[1]": 0.5, "unit[2]": 0.5}, approx(2, rel=1e-4))


@pytest.mark.parametrize(
    ("scheme", "step", "advice"),
    [
        ("BACKWARD", lambda m: solve(m, backend="shooting"), r"Call ps\.subsystem\(block, time=t, controls"),
        ("BACKWARD", lambda m: discretize(declare(m), dt=1), "Leave share.discretize out"),
        ("FORWARD", lambda m: solve(declare(m), backend="shooting"), "Use scheme='BACKWARD'"),
        ("FORWARD", lambda m: declare(m, running_cost=effort), "Use scheme='BACKWARD'"),
    ],
)
def test_advice_for_a_model_that_its_owner_discretised(scheme, step, advice):
    with pytest.raises(ps.ShareError, match=advice):
        step(own_grid("dae.finite_difference", nfe=2, scheme=scheme))


def test_a_steady_start_does_not_hide_that_one_step_is_too_few():
    def steady(b):
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t] - 10 * (b.x[t] - 0.5))
        b.u.setlb(None), b.u.setub(None)

    part = decompose(pair(steady, elements=1)[0], for_shooting=True).parts[1]
    steps = Shooting({}, 1e-5, "auto", None, False).compile(part).workspaces["scheme"].steps
    assert 10 * np.diff(part.times).max() / steps < 1  # well within RK4's limit of stability, 2.78
