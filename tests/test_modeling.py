"""subsystem, SharedResource and share.discretize."""

import io
import warnings

import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tank, tanks
from pyomo.dae import ContinuousSet, Integral
from pytest import approx
from support import objective, optimum, solve, wishes

import pyomo_share as ps


@pytest.mark.parametrize("grid", [{"dt": 1}, {"dt": 0.1, "ncp": 1}, {"dt": 2, "elements": 3, "ncp": 2}])
def test_staggered_runs_share_one_grid(grid):
    m = discretize(tanks(), **grid)
    share = optimum(m.clone())
    assert share.objective == approx(4, rel=1e-4)
    assert share.final_times == {"tank[0]": 4, "tank[1]": 6}
    assert len(share.prices) == round(6 / grid["dt"])
    assert share.prices.set_index("time").loc[4, "price_per_time"] == approx(2, rel=1e-4)


def test_controls_are_constant_on_intervals_that_are_open_on_the_left():
    m = discretize(tanks(), dt=1)
    optimum(m)
    first = m.tank[0]
    assert [first.u[t].value for t in first.t] == approx([2 if t <= 2 else 1 for t in first.t], abs=1e-3)


def test_running_costs_use_radau_quadrature():
    m = discretize(tanks([(0, 2)], running_cost=lambda b, t: t**4 + 0 * b.u[t]), dt=2)
    m.tank[0].u[:].value = 0
    assert objective(m) == approx(2**5 / 5, rel=1e-5)


def test_capacity_is_read_at_midpoints():
    m = discretize(tanks(capacity=lambda t: t), dt=2)
    assert {t: row.ub for t, row in m.water.limit.items()} == {2: 1, 4: 3, 6: 5}


def test_a_negative_draw_supplies():
    m = tanks()
    b = m.pump = pyo.Block()
    tank(b, 0, 6)
    b.supply = pyo.Expression(b.t, rule=lambda b, t: -b.u[t])
    ps.subsystem(b, time=b.t, controls=b.u, running_cost=lambda b, t: b.u[t])
    m.water.draw(b.supply)
    share = optimum(discretize(m, dt=2))
    # At a price of 1 each tank takes 1.5, and the pump makes up 1.
    assert len(share.prices) == 3
    assert (share.objective, share.bills["pump"]) == approx((3, -2), rel=1e-3)


def test_a_draw_that_varies_within_an_interval_is_limited_at_every_point():
    m = tanks(capacity=9)
    m.volume = ps.SharedResource(capacity=5)
    for b in m.tank.values():
        m.volume.draw(b.x)
    optimum(discretize(m, dt=2), method="aladin")
    assert len(m.volume.limit) == 9
    assert max(m.tank[0].x[t].value + m.tank[1].x[t].value for t in m.tank[1].t if t <= 4) == approx(
        5, rel=1e-4
    )


def test_a_clock_on_the_parent_and_rows_and_integrals_over_it():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.tank = pyo.Block([0, 1])
    for b in m.tank.values():
        ps.subsystem(b, time=tank(b, time=m.t), controls=[b.u])
    m.pain = Integral(m.t, rule=lambda m, t: sum((b.u[t] - 2) ** 2 for b in m.tank.values()))
    m.cost = pyo.Objective(expr=m.pain)
    m.water = pyo.Constraint(m.t, rule=lambda m, t: sum(b.u[t] for b in m.tank.values()) <= 2)
    ps.share(m.water)
    assert optimum(discretize(m, dt=1)).objective == approx(8, rel=1e-4)
    assert len(m.water) == len(m.t) == 13


def test_rows_on_the_root_over_a_blocks_clock_get_all_points():
    m = tanks([(0, 4), (0, 4)], capacity=9)
    m.outer = pyo.Constraint(m.tank[0].t, rule=lambda m, t: m.tank[0].u[t] <= 1)
    assert optimum(discretize(m, dt=1)).objective == approx(4, rel=1e-4)
    assert len(m.outer) == 13


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (lambda: tanks([(0, 4), (0.5, 4.5)]), {"dt": 1}, r"0\.5 of tank\[1\]\.t is off the grid"),
        (tanks, {"dt": 4}, "off the grid"),
        (tanks, {}, "needs dt"),
        (tanks, {"dt": 1, "ncp": 0}, "ncp"),
        (tanks, {"dt": 1, "nfe": 3}, "no setting nfe"),
        (lambda: tanks(capacity=lambda t: None), {"dt": 1}, "capacity of water at time"),
        (lambda: tanks(final_cost=lambda b, t: b.missing), {"dt": 1}, r"final_cost of tank\[0\]"),
        (lambda: tanks(until=lambda b, t: b.x[t] == 1), {"dt": 1}, "one inequality"),
        (lambda: discretize(tanks(), dt=1), {"dt": 1}, "Already discretised"),
        (wishes, {"dt": 1}, "no dynamic sub-system"),
    ],
)
def test_discretize_refuses_before_it_changes_anything(model, settings, message):
    m = model()
    before = [component.name for component in m.component_data_objects()]
    with pytest.raises(ps.ShareError, match=message):
        discretize(m, **settings)
    assert [component.name for component in m.component_data_objects()] == before


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: ps.share(m.tank[0].u), r"tank\[0\]\.u.*neither"),
        (lambda m: ps.share(), "nothing"),
        (lambda m: ps.subsystem(m.tank), "once for each member"),
        (lambda m: ps.subsystem(m.tank[0]), "already a sub-system"),
        (lambda m: ps.subsystem(m, controls=[m.tank[0].u]), "no time"),
        (lambda m: ps.subsystem(m, time=m.tank[0].t, controls=[m.tank[1].u]), r"indexed by tank\[0\]\.t"),
        (lambda m: ps.subsystem(m, time=m.tank[0].t, final_cost=m.tank[0].x[0]), "must be a rule"),
        (lambda m: ps.SharedResource(capacity="lots"), "capacity"),
        (lambda m: ps.SharedResource(capacity=m.tank[0].u[0]), "capacity"),
        (lambda m: m.water.draw(m.tank[0].u[0]), "cannot draw"),
        (lambda m: m.water.draw(m.tank[0].u), "already draws"),
        (lambda m: discretize(m, dt=1).water.draw(m.tank[0].x), "already discretised"),
        (lambda m: pyo.TransformationFactory("share.discretize").create_using(m, dt=1), "in place"),
        (solve, r"Not discretised yet: tank\[0\]"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ps.ShareError, match=message):
        mistake(tanks())


def test_warning_for_an_input_fixed_before_discretising():
    m = tanks()
    b = m.tank[0]
    b.inflow = pyo.Var(b.t, initialize=1)
    b.inflow.fix()
    with pytest.warns(ps.ShareWarning, match=r"only some.*tank\[0\]\.inflow"):
        solve(discretize(m, dt=1))


def test_warnings_for_what_discretisation_left_short():
    m = pyo.ConcreteModel()
    m.tank = pyo.Block([0, 1])
    for b in m.tank.values():
        tank(b)
    m.tank[0].total = Integral(m.tank[0].t, rule=lambda b, t: b.u[t])
    m.water = pyo.Constraint(m.tank[1].t, rule=lambda m, t: m.tank[0].u[t] + m.tank[1].u[t] <= 2)
    ps.share(m.water)
    pyo.TransformationFactory("dae.collocation").apply_to(m.tank[1], nfe=2)
    m.tank[1].t.set_changed(False)
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.tank[0].t, nfe=2)
    with pytest.warns(ps.ShareWarning) as caught:
        ps.describe(m)
    assert [w for w in caught if "Integrals" in str(w.message) and "tank[0].total" in str(w.message)]
    assert [w for w in caught if "shared constraints" in str(w.message) and "water" in str(w.message)]


def test_a_deactivated_subsystem_leaves_with_its_costs():
    m = discretize(tanks(), dt=1)
    m.tank[1].deactivate()
    with pytest.warns(ps.ShareWarning, match=r"tank\[1\]\.u"):
        ps.describe(m)
    m.tank[1].u.fix(0)
    assert optimum(m, method="monolithic").objective == approx(0, abs=1e-6)


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


def hourly_param(m):
    b = m.tank[1]
    b.demand = pyo.Param(b.t, initialize={2: 1, 6: 1})
    b.meet = pyo.Constraint(b.t, rule=lambda b, t: b.u[t] >= b.demand[t] - 1)
    return lambda: b.demand.set_default(1)


def hourly_dict(m):
    def stage(b, t):
        b.x = pyo.Var(bounds=(0, {2: 1, 6: 1}[t]))

    m.tank[1].stage = pyo.Block(m.tank[1].t, rule=stage)
    return lambda: m.tank[1].del_component("stage")


def hourly_cost(m):
    m.wish.set_default(pyo.Param.NoValue)
    return lambda: m.wish.set_default(2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (hourly_param, r"tank\[1\]\.meet could not be.*demand"),
        (hourly_dict, r"tank\[1\]\.stage could not be.*KeyError"),
        (hourly_cost, r"running_cost of tank\[0\].*t = 0\.155"),
    ],
)
def test_a_discretisation_that_fails_half_way_is_undone(spoil, message, caplog):
    m = tanks(running_cost=lambda b, t: (b.u[t] - m.wish[t]) ** 2)
    m.wish = pyo.Param(pyo.Reals, initialize={4: 2, 6: 2}, default=2)
    mend, before = spoil(m), printed(m)
    with pytest.raises(ps.ShareError, match=message):
        discretize(m, dt=1)
    assert printed(m) == before
    assert not [record for record in caplog.records if record.name == "pyomo.dae"]
    mend()
    assert optimum(discretize(m, dt=1)).objective == approx(4, rel=1e-4)


def backwards(b, t):
    return b.u[t] - b.u[b.t.prev(t)] <= 1 if t != b.t.first() else pyo.Constraint.Skip


def forwards(b, t):
    return b.x[b.t.next(t)] - b.x[t] <= 3 if t != b.t.last() else pyo.Constraint.Skip


@pytest.mark.parametrize("rule", [backwards, forwards])
@pytest.mark.parametrize("own", [False, True], ids=["share.discretize", "dae.finite_difference"])
def test_warning_for_a_row_between_points_that_are_no_longer_neighbours(rule, own):
    m = pyo.ConcreteModel()
    m.tank = b = pyo.Block()
    ps.subsystem(b, time=tank(b), controls=[b.u])
    b.ramp = pyo.Constraint(b.t, rule=rule)
    if own:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    else:
        discretize(m, dt=1)
    with pytest.warns(ps.ShareWarning, match=r"no longer neighbours: tank\.ramp\[[04]\]\."):
        ps.describe(m)


def test_rows_over_several_times_that_are_as_they_were_meant():
    m = tanks([(0, 4), (0, 4)])
    early, late = m.tank.values()
    early.t.add(1), early.t.add(2), early.t.add(3)
    early.ramp = pyo.Constraint(early.t, rule=backwards)  # between the intervals of a held control
    early.total = pyo.Constraint(expr=sum(early.u[t] for t in early.t) <= 99)
    late.periodic = pyo.Constraint(expr=late.u[0] == late.u[4])
    late.filled = pyo.Constraint(late.t, rule=lambda b, t: b.x[t] >= b.x[0] - 1)
    with warnings.catch_warnings(action="error", category=ps.ShareWarning):
        discretize(m, dt=1)
        late.ramp = pyo.Constraint(late.t, rule=forwards)
        late.cycle = pyo.Constraint(late.t, rule=lambda b, t: b.u[t] - b.u[b.t.prevw(t)] <= 1)
        assert optimum(m).objective == approx(8, rel=1e-4)


def test_warning_for_a_sum_over_the_first_time_points():
    m = tanks()
    m.bill = pyo.Objective(expr=sum(m.tank[0].u[t] for t in m.tank[0].t))
    with pytest.warns(ps.ShareWarning, match="will miss the others: bill"):
        discretize(m, dt=1)


def test_a_resource_without_capacity_must_be_supplied():
    m = pyo.ConcreteModel()
    m.water, m.tank = ps.SharedResource(), pyo.Block()
    ps.subsystem(m.tank, time=tank(m.tank), controls=[m.tank.u])
    m.water.draw(m.tank.u)
    assert [row.ub for row in discretize(m, dt=2).water.limit.values()] == [0, 0]
