"""Integer variables: a plan that meets every row, and a bound that is proved."""

import math
import signal

import heat_pumps
import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from hypothesis import given, settings
from hypothesis import strategies as st
from integer_models import assert_feasible, burners, by_highs, generators, heaters, random_mixed
from pyomo.gdp import Disjunction
from support import objective, optimum, random_convex, solve, values, wishes

import pyomo_share as ps
from pyomo_share.messages import Status
from pyomo_share.methods.column_generation import method as column_generation
from pyomo_share.solvers.mixed.program import Solution
from pyomo_share.solving.integer.joint import Joint
from pyomo_share.solving.integer.search import Search

BOTH = ["column_generation", "monolithic"]
seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
powers_of_ten = st.sampled_from([1e-6, 1.0, 1e6])


@pytest.fixture
def prices_alone(monkeypatch):
    """As on a large model, no search frees whole sub-systems, so the bound is that of the convex hull."""
    monkeypatch.setattr(Search, "_free", lambda *_: False)


def add_import(m, price):
    """A supplier with no limit, which is unbounded at any price above its own."""
    m.grid = pyo.Block()
    m.grid.bought = pyo.Var(domain=pyo.NonNegativeReals)
    m.grid.cost = pyo.Objective(expr=price * m.grid.bought)
    m.demand.set_value(m.demand.body + m.grid.bought == m.demand.upper)
    return m


# Plans and bounds


@seeded
@given(st.integers(0, 10_000), st.sampled_from([pyo.minimize, pyo.maximize]), powers_of_ten, powers_of_ten)
def test_bound_optimum_and_plan_are_in_order_in_any_units(seed, sense, unit, money):
    best = money * by_highs(random_mixed(seed, sense))
    m, slack = random_mixed(seed, sense, unit, money), 1e-5 * money
    share = optimum(m)
    assert_feasible(m)
    assert share.objective == pytest.approx(objective(m))
    assert sense * share.bound - slack <= sense * best <= sense * share.objective + slack
    assert abs(share.objective - share.bound) <= 1e-3 * abs(share.objective)
    assert (sense * share.history["bound"].dropna() <= sense * best + slack).all()


@pytest.mark.parametrize("method", BOTH)
def test_integer_controls_of_dynamic_sub_systems(method):
    m = heaters()
    best, results = by_highs(m), solve(m, method=method)
    assert results.share.status == "optimal"
    assert_feasible(m)
    assert objective(m) == pytest.approx(best, rel=1e-3)
    assert results.problem.lower_bound == results.share.bound <= best + 1e-9


@pytest.mark.parametrize(
    ("method", "unit"), [("monolithic", 1), *(("column_generation", u) for u in (1, 1e6))]
)
def test_nonlinear_sub_systems(method, unit, capfd):
    m = burners(unit=unit)
    share = optimum(m, method=method)
    assert_feasible(m)
    assert share.bound <= 22.5 + 1e-6
    assert share.objective == pytest.approx(22.5, rel=1e-3)
    assert [b.lit.value for b in m.burner.values()] == [1, 1, 0]
    assert "only if their continuous relaxation is convex" in share.message
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("timelimit", [None, 1e4])  # with one, the sub-systems work in a thread
def test_bonmin_does_not_keep_ctrl_c(timelimit):
    def press(record):
        if record.step == "column_generation":
            signal.raise_signal(signal.SIGINT)

    assert solve(burners(), callback=press, timelimit=timelimit).share.status == "userInterrupt"


def test_presolve_keeps_an_integer_that_a_row_defines():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), bounds=(0, 2.6)), pyo.Var(range(2), domain=pyo.Integers)
    m.rows = pyo.ConstraintList()
    m.rows.add(m.y[0] == 2 * m.x[0])
    m.rows.add(m.x[1] == m.y[1])
    m.limit = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4.9)
    m.gain = pyo.Objective(expr=m.x[0] + 2 * m.x[1], sense=pyo.maximize)
    ps.share(m.limit)
    assert optimum(m).objective == pytest.approx(2.5 + 2 * 2)


def test_a_huge_big_m_does_not_let_a_plant_run_while_it_is_off():
    m = burners()
    for i, b in m.burner.items():
        b.most.set_value(b.load <= 1e8 * b.lit)
        b.cost.set_value((4 + i) * b.lit + (1 + i) * b.load)
    assert optimum(m).objective == pytest.approx(4 + 6 + 5 + 2 * 3)
    assert_feasible(m)


@pytest.mark.parametrize("penalty", [1e8, 1e10])
def test_a_huge_penalty_does_not_drown_the_gap(penalty):
    best, m = by_highs(heaters()), heaters()
    for b in m.room.values():
        b.excuse = pyo.Var(bounds=(0, 1))
        b.comfort[4].set_value(b.heat[4] + b.chill[4] + b.excuse >= 20)
        b.fine = pyo.Objective(expr=penalty * b.excuse)
    share = optimum(m)
    assert share.bound <= best + 1e-6
    assert share.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_transformed_disjunctions(transformation):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.mode = Disjunction(range(3), rule=lambda m, i: [[m.x[i] <= 1], [m.x[i] >= 6]])
    m.limit = pyo.Constraint(expr=sum(m.x.values()) <= 13.5)
    m.gain = pyo.Objective(expr=3 * m.x[0] + 2.5 * m.x[1] + m.x[2], sense=pyo.maximize)
    ps.share(m.limit)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m).objective == pytest.approx(3 * 7.5 + 2.5 * 6)


@pytest.mark.parametrize("form", ["INC", "CC", "MC", "DCC", "LOG"])
def test_binary_piecewise_costs(form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), bounds=(0, 4)), pyo.Var(range(2))
    curve = {"pw_pts": [0, 1, 4], "f_rule": lambda m, i, x: (1 + i) * x**0.5}
    m.curve = pyo.Piecewise(range(2), m.y, m.x, pw_repn=form, pw_constr_type="EQ", **curve)
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] == 5)
    m.cost = pyo.Objective(expr=m.y[0] + m.y[1])
    ps.share(m.demand)
    assert optimum(m).objective == pytest.approx(2 + 2)


# Prices


@pytest.mark.parametrize(("power", "money"), [(1, 1), (1e6, 1e-3)])
def test_convex_hull_prices_and_side_payments(power, money):
    share = optimum(generators(power=power, money=money), check=True)
    assert share.objective == pytest.approx(1750 * money)
    assert share.prices["price"].tolist() == pytest.approx([-10 * money / power])
    assert share.side_payments.tolist() == pytest.approx([1000 * money, 0], abs=1e-6 * money)
    assert share.check.monolithic_objective == pytest.approx(1750 * money)
    assert not share.check.prices_support_allocation


def test_a_plan_beyond_the_gap_is_loaded_as_feasible(prices_alone):
    m = heaters()
    best, share = by_highs(m), solve(m).share
    assert (share.status, share.objective) == ("feasible", pytest.approx(objective(m)))
    assert_feasible(m)
    assert share.bound < best <= share.objective + 1e-9
    assert share.gap == pytest.approx(1 - share.bound / share.objective)
    assert solve(m, gap=1.1 * share.gap).share.status == "optimal"


@pytest.mark.parametrize("model", [generators, burners])
def test_a_sub_system_that_is_unbounded_at_some_prices(model):
    m = add_import(model(), price=2)
    share = optimum(m)
    assert_feasible(m)
    assert share.objective == pytest.approx({generators: 10 * 50 + 25 * 2, burners: 9 * 2}[model], rel=1e-3)
    assert share.prices["price"].tolist() == pytest.approx([-2], rel=1e-2)


def test_an_integer_with_no_bound():
    m = generators()
    m.packs = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.demand.set_value(m.demand.body + 4 * m.packs == 35)
    m.cost.expr += 8 * m.packs
    assert optimum(m).objective == pytest.approx(11 * 50 + 6 * 8)


# Continuous models


@pytest.mark.parametrize("linear", [False, True])
def test_continuous_convex_models(linear):
    reference = optimum(random_convex(3, linear), method="monolithic")
    m = random_convex(3, linear)
    share = optimum(m, method="column_generation")
    assert_feasible(m)
    assert share.objective == pytest.approx(reference.objective, rel=1e-5)
    assert share.prices["price"].tolist() == pytest.approx(reference.prices["price"].tolist(), abs=2e-2)


def test_variables_with_no_bounds():
    share = optimum(wishes(), method="column_generation")
    assert (share.objective, share.prices["price"].iloc[0]) == pytest.approx((28, 8), rel=2e-3)


def test_a_utility_that_rises_without_end_at_a_price_of_zero():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 3], bounds=(0, None))
    m.limit = pyo.Constraint(expr=sum(m.x.values()) <= 6)
    m.gain = pyo.Objective(expr=sum(i * pyo.log(1 + x) for i, x in m.x.items()), sense=pyo.maximize)
    ps.share(m.limit)
    best = math.log(2) + 3 * math.log(6)
    share = optimum(m, method="column_generation")
    assert share.objective == pytest.approx(best, rel=1e-5)
    assert (share.history["bound"].dropna() >= best - 1e-7).all()


def test_a_bound_that_a_plan_disproves_is_withdrawn():
    """From 0.9, a local solver stays in the shallow well near 1 until prices push it to the deep one."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 2), initialize=0.9), pyo.Var(bounds=(-2, 2))
    m.limit = pyo.Constraint(expr=m.x + m.y <= -2.5)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2 + 0.5 * m.x + m.y**2)
    ps.share(m.limit)
    share = solve(m, method="column_generation").share
    assert (share.status, share.bound) == ("feasible", None)
    assert_feasible(m)


# Endings


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(("model", "demand"), [(generators, 120), (burners, 19)])
def test_a_shortage(model, demand, method):
    m = model(demand)
    before, share = values(m), solve(m, method=method).share
    assert (share.status, share.bound, values(m)) == ("infeasible", None, before)
    assert method == "monolithic" or "demand" in share.message.split(":")[1]


def test_no_plan_is_not_called_infeasible_if_the_relaxation_has_one():
    m = generators(55)
    before, share = values(m), solve(m).share
    assert (share.status, values(m)) == ("solverFailure", before)
    assert "No plan was found" in share.message
    assert solve(m, method="monolithic").share.status == "infeasible"


def test_a_sub_system_with_no_integer_plan_is_named():
    m = generators()
    m.block_loaded.half = pyo.Constraint(expr=2 * m.block_loaded.on == 1)
    share = solve(m).share
    assert share.status == "infeasible"
    assert "block_loaded" in share.message


@pytest.mark.parametrize("method", BOTH)
def test_an_unbounded_model(method):
    m = add_import(generators(), price=2)
    m.sold = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.demand.set_value(m.demand.body - m.sold == 35)
    m.cost.expr -= 3 * m.sold
    assert solve(m, method=method).share.status == "unbounded"


@pytest.mark.parametrize("rounds", [3, 8])
def test_a_round_limit_leaves_room_for_a_plan(rounds):
    m = heaters()
    best, share = by_highs(m), solve(m, max_rounds=rounds, gap=0).share
    assert share.status in ("feasible", "optimal")
    assert share.rounds <= rounds
    assert share.bound - 1e-9 <= best <= objective(m) + 1e-9
    assert_feasible(m)


def test_prices_that_are_cut_short_still_draw_out_the_columns_of_a_plan(monkeypatch):
    monkeypatch.setattr(column_generation, "_FOR_RELAXATION", 0.0)
    monkeypatch.setattr(column_generation, "_FOR_PRICES", 0.0)
    monkeypatch.setattr(Joint, "improve", lambda *_: Solution(Status.FAILED))
    m = heaters()
    share = solve(m, gap=0.99).share
    assert share.history["step"].tolist().count("column_generation") == 1
    assert share.status == "optimal"
    assert_feasible(m)


def test_a_time_limit_keeps_time_for_a_plan(monkeypatch, prices_alone):
    """Each round takes ten seconds, on a clock that is ours."""
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    m = heaters()
    share = solve(m, timelimit=65, gap=0, callback=lambda _: now.__setitem__(0, now[0] + 10)).share
    assert share.status == "maxTimeLimit"
    assert share.bound <= by_highs(m) <= objective(m) + 1e-9
    assert_feasible(m)


@pytest.mark.parametrize("anytime", [False, True])
def test_the_callback_stops_a_run(anytime):
    m = heaters()
    before, share = values(m), solve(m, callback=lambda record: record.round == 2, anytime=anytime).share
    if anytime:
        assert share.status in ("feasible", "optimal")
        assert_feasible(m)
    else:
        assert (share.status, values(m)) == ("userInterrupt", before)


def test_workers_give_the_same_run():
    here, there = (optimum(heaters(), workers=count) for count in (1, 2))
    assert (here.objective, here.bound, here.rounds) == (there.objective, there.bound, there.rounds)


def test_a_warm_start_begins_at_the_last_prices():
    solver, m = pyo.SolverFactory("dual_share"), generators()
    solver.solve(m)
    assert solver.solve(m, warmstart=True).share.history["bound"].iloc[0] == pytest.approx(750)


def test_the_example():
    m, share = heat_pumps.main(["--homes", "5", "--hours", "2"])
    assert_feasible(m)
    assert share.bound - 1e-9 <= by_highs(m) <= share.objective + 1e-9 <= 1.021 * share.bound


@pytest.mark.parametrize("method", [*BOTH, "auto"])
def test_tables_and_plots(method):
    share = optimum(heaters(), method=method)
    assert share.history["objective"].iloc[-1] == pytest.approx(share.objective)
    assert share.prices["price"].isna().all() == (method == "monolithic")
    assert "bound" in str(share)
    assert share.plot_history().axes and share.plot_usage().axes


# block_solver


@pytest.mark.parametrize("method", BOTH)
def test_a_block_solver(method):
    m = heaters(2)
    m.supply.limit[1].set_value(m.supply.limit[1].body <= 1)
    share = optimum(m, method=method, block_solver="highs")
    assert_feasible(m)
    assert share.objective == pytest.approx(by_highs(m), rel=1e-3)


class Altered:
    """HiGHS, with something changed before or after each solve."""

    def __init__(self, before=lambda model: None, after=lambda results: None):
        self.before, self.after = before, after

    def available(self, exception_flag=False):
        return True

    def solve(self, model, **keywords):
        self.before(model)
        self.after(results := pyo.SolverFactory("highs").solve(model, **keywords))
        return results


def test_a_block_solvers_plan_is_not_taken_for_a_bound():
    m = generators()
    silent = Altered(after=lambda results: setattr(results.problem, "lower_bound", -math.inf))
    share = solve(m, block_solver=silent).share
    assert (share.status, share.objective) == ("feasible", pytest.approx(1750))
    assert share.bound <= 750 + 1e-6  # only the relaxation's


def test_a_block_solver_that_ignores_integers_is_refused():
    relaxing = Altered(before=pyo.TransformationFactory("core.relax_integer_vars").apply_to)
    with pytest.raises(ps.ShareError, match="ignores that variables are integer"):
        solve(generators(), method="monolithic", block_solver=relaxing)


# Refusals


@pytest.mark.parametrize("method", ["subgradient", "admm", "aladin", "interior_point"])
def test_other_methods_point_to_column_generation(method):
    with pytest.raises(ps.ShareError, match=r"block_loaded\.on.*column_generation"):
        solve(generators(), method=method)


def test_fixed_integers_are_no_integers():
    m = generators()
    m.block_loaded.on.fix(0)
    assert optimum(m, method="admm").objective == pytest.approx(1750, rel=1e-4)


def test_shooting_and_free_final_times_are_refused():
    with pytest.raises(ps.ShareError, match=r"room\[0\]\.on.*simultaneous"):
        solve(heaters(), backend="shooting")
    m = discretize(tanks(final_cost=lambda b, t: t, until=lambda b, t: b.x[t] >= 1), dt=1)
    m.tank[0].u.domain = pyo.Binary
    with pytest.raises(ps.ShareError, match="until"):
        solve(m)


@pytest.mark.parametrize(
    "variable", [{"domain": pyo.RangeSet(0, 10, 2)}, {"domain": pyo.Integers, "bounds": (0.2, 0.8)}]
)
def test_domains_that_cannot_be_used(variable):
    m = generators()
    m.culprit = pyo.Var(**variable)
    m.cost.expr += m.culprit
    with pytest.raises(ps.ShareError, match="culprit"):
        solve(m)
