"""However a model is built, we solve what Pyomo would hand to any other solver, or refuse it by name."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.base import constraint, objective
from pyomo.core.expr import LinearExpression
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.repn.beta.matrix import compile_block_linear_constraints
from pyomo.util.subsystems import create_subsystem_block
from pytest import approx
from scipy.optimize import linprog
from support import METHODS, optimum, solve, values, wishes, with_duals

import pyomo_share as ps
from pyomo_share.decompose import rows, terms

# Ways to put the row `a . x <= limit` into the block b. The block `outside` is not solved.


def plain(b, outside, a, x, limit):
    b.row = pyo.Constraint(expr=a @ x <= limit)


def listed(b, outside, a, x, limit):
    b.rows = pyo.ConstraintList()
    b.rows.add(a @ x <= -1).deactivate()
    b.rows.add((None, LinearExpression(linear_coefs=list(a), linear_vars=list(x)), limit))


def nested(b, outside, a, x, limit):
    b.inner = pyo.Block([1, 2])
    b.inner[1].use = pyo.Expression(expr=a @ x)
    b.inner[1].row = pyo.Constraint(expr=limit >= b.inner[1].use)
    b.inner[2].row = pyo.Constraint(expr=a @ x <= -1)
    b.inner[2].deactivate()


def referenced(b, outside, a, x, limit):
    outside.rows = pyo.Constraint([1, 2], rule=lambda _, k: a @ x <= (limit if k == 1 else -1))
    outside.rows[2].deactivate()
    b.once, b.twice = pyo.Reference(outside.rows[:]), pyo.Reference([outside.rows[1]])


def referenced_from_a_deactivated_block(b, outside, a, x, limit):
    b.inner = pyo.Block()
    plain(b.inner, outside, a, x, limit)
    b.row = pyo.Reference(b.inner.row)
    b.inner.deactivate()


def in_a_referenced_block(b, outside, a, x, limit):
    plain(outside, outside, a, x, limit)
    b.once, b.twice = pyo.Reference([outside]), pyo.Reference([outside])


def also_referenced(b, outside, a, x, limit):
    b.inner = pyo.Block([1])
    plain(b.inner[1], outside, a, x, limit)
    b.rows, b.blocks = pyo.Reference(b.inner[:].row), pyo.Reference(b.inner[:])


def compiled(b, outside, a, x, limit):
    b.y = pyo.Var()
    b.link, b.row = pyo.Constraint(expr=b.y == a @ x), pyo.Constraint(expr=b.y <= limit)
    b.x = pyo.Reference(list(x))
    compile_block_linear_constraints(b, "compiled")


def piecewise(b, outside, a, x, limit):
    b.level, b.height = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(None, limit))
    b.link = pyo.Constraint(expr=b.level == a @ x)
    points = [0, limit, 100]
    heights = [0, limit, 200 - limit]
    b.curve = pyo.Piecewise(b.height, b.level, pw_pts=points, f_rule=heights, pw_constr_type="LB")


WAYS = [
    plain,
    listed,
    nested,
    referenced,
    referenced_from_a_deactivated_block,
    in_a_referenced_block,
    also_referenced,
    compiled,
    piecewise,
]


def market(seed, ways):
    """A model whose block `study` is to be solved, and its optimum by HiGHS from the bare numbers."""
    rng, count = np.random.default_rng(seed), len(ways)
    weights, gains = rng.uniform(1, 2, (count, 2)), rng.uniform(1, 9, (count, 2))
    limits = rng.uniform(2, 4, count)
    m = pyo.ConcreteModel()
    m.outside, m.study = pyo.Block(range(count)), pyo.Block()
    m.study.unit = pyo.Block(range(count))
    for k, b in m.study.unit.items():
        b.x, b.rows = pyo.Var([0, 1], bounds=(0, 10)), pyo.Block()
        x = np.array(list(b.x.values()), object)
        ways[k](b.rows, m.outside[k], weights[k], x, float(limits[k]))
        b.gain = pyo.Objective(expr=gains[k] @ x, sense=pyo.maximize)
    m.study.gains = pyo.Reference(m.study.unit[:].gain)
    m.limit = pyo.Constraint(expr=sum(b.x[0] for b in m.study.unit.values()) <= 1)
    m.study.limit = pyo.Reference(m.limit)
    ps.share(m.study.limit)
    own = np.repeat(np.eye(count), 2, axis=1) * weights.ravel()
    best = linprog(-gains.ravel(), np.vstack([own, [1, 0] * count]), [*limits, 1], bounds=(0, 10))
    return m, -best.fun


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_hold_a_row(way):
    m, best = market(0, [way, plain])
    share = optimum(m.study, method="monolithic", check=True)
    assert (share.objective, len(share.subsystems)) == (approx(best, rel=1e-5), 2)


@settings(max_examples=8)
@given(st.integers(0, 2**16), st.lists(st.sampled_from(WAYS), min_size=2, max_size=4))
def test_any_mix_of_ways(seed, ways):
    m, best = market(seed, ways)
    assert optimum(m.study).objective == approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "name", ["core.scale_model", "contrib.aggregate_vars", "contrib.constraints_to_var_bounds"]
)
def test_transformed_models(name):
    m = wishes()
    m.y = pyo.Var()
    m.same, m.cap = pyo.Constraint(expr=m.y == m.x[2]), pyo.Constraint(expr=m.y <= 4.25)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.limit], m.scaling_factor[m.x[0]] = 100.0, 0.1
    assert optimum(pyo.TransformationFactory(name).create_using(m)).objective == approx(30.625, rel=1e-4)


def test_templates(monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr(objective, "TEMPLATIZE_OBJECTIVES", True)
    m = pyo.ConcreteModel()
    m.units = pyo.Set(initialize=[1, 2])
    m.x = pyo.Var(m.units, bounds=(0, None))
    m.own = pyo.Constraint(m.units, rule=lambda m, i: m.x[i] <= i)
    m.limit = pyo.Constraint(rule=lambda m: sum(m.x[i] for i in m.units) <= 2.5)
    m.cost = pyo.Objective(rule=lambda m: sum(-i * m.x[i] for i in m.units))
    ps.share(m.limit)
    assert optimum(m).objective == approx(-4.5, rel=1e-4)


def test_a_block_that_borrows_all_from_another_model():
    m = wishes()
    block = create_subsystem_block([m.limit], list(m.x.values()))
    block.cost = pyo.Objective(expr=m.cost.expr)
    optimum(block)
    assert values(m) == approx([-1, 2, 5], abs=1e-3)


def either(m):
    m.odd = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))


def either_for_nl(m):
    either(m)
    pyo.TransformationFactory("mpec.nl").apply_to(m)


def disjunction(m):
    m.odd = Disjunction(expr=[[m.x[0] <= 0], [m.x[0] >= 1]])


def logic(m):
    m.on = pyo.BooleanVar()
    m.odd = pyo.LogicalConstraint(expr=~m.on)


def special_ordered_set(m):
    m.odd = pyo.SOSConstraint(var=m.x, sos=1)


def special_ordered_suffix(m):
    m.odd = pyo.Block()
    m.odd.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.odd.sosno[m.x] = 1


@pytest.mark.parametrize(
    ("add", "remedy"),
    [
        (either, "mpec.simple_nonlinear"),
        (either_for_nl, "mpec.simple_nonlinear"),
        (disjunction, "gdp.bigm"),
        (logic, "core.logical_to_linear"),
        (special_ordered_set, "binary"),
        (special_ordered_suffix, "binary"),
    ],
)
def test_refusals_name_the_component_and_the_way_out(add, remedy):
    add(m := wishes())
    with pytest.raises(ps.ShareError, match=f"odd.*{remedy}"):
        solve(m)


def test_a_row_that_the_reader_skips_is_noticed(monkeypatch):
    m = wishes()
    m.cap = pyo.Constraint(expr=m.x[2] <= 4.25)
    monkeypatch.setattr(terms, "active_rows", lambda model: list(rows.active_rows(model))[:-1])
    with pytest.raises(ps.ShareError, match=r"cannot read .*: cap"):
        solve(m)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_check_notices_a_row_that_was_misread(unit, monkeypatch):
    m, read = wishes(), terms._sides
    m.cap = pyo.Constraint(expr=unit * m.x[2] <= unit * 4.25)
    monkeypatch.setattr(terms, "_sides", lambda row: (*read(row)[:2], row.ub * (1.01 if row is m.cap else 1)))
    share = solve(m, check=True).share
    assert (share.status, values(m)) == ("solverFailure", [None] * 3)
    assert "does not meet cap" in share.message


def test_check_notices_an_objective_that_was_misread(monkeypatch):
    monkeypatch.setattr(terms, "_common_sign", lambda objectives: 2.0)
    assert "does not meet cost" in solve(wishes(), check=True).share.message


def one_vehicle(in_a_block):
    """Minimise (p1 - 5)^2 + (p2 - 3)^2 with p1 + p2 = 8, where p and its loss of p / 4 may add up to 5.625.

    Then p = (4.5, 3.5), and the first hour's price is 2 / 1.25.
    """
    m, hours = pyo.ConcreteModel(), [1, 2]
    m.vehicle = pyo.Block(["van"])
    b = m.vehicle["van"] if in_a_block else m
    b.power, b.loss = power, loss = pyo.Var(["van"], hours), pyo.Var(["van"], hours)
    b.losses = pyo.Constraint(hours, rule=lambda _, t: loss["van", t] == power["van", t] / 4)
    b.full = pyo.Constraint(expr=sum(power.values()) == 8)
    b.cost = pyo.Objective(expr=(power["van", 1] - 5) ** 2 + (power["van", 2] - 3) ** 2)
    m.limit = pyo.Constraint(hours, rule=lambda _, t: power["van", t] + loss["van", t] <= 5.625)
    ps.share(m.limit)
    return with_duals(m)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("in_a_block", [False, True])
def test_one_subsystem_is_solved_with_its_prices(in_a_block, method):
    m = one_vehicle(in_a_block)
    share = optimum(m, method=method, max_rounds=None if method == "monolithic" else 5)
    assert (share.method, len(share.subsystems), share.objective) == (method, 1, approx(0.5, rel=1e-4))
    assert [*share.prices["price"], m.dual[m.limit[1]]] == approx([1.6, 0, -1.6], abs=1e-4)


def test_users_that_are_tied_together_are_still_diagnosed():
    m = one_vehicle(in_a_block=True)
    m.heater = pyo.Block()
    m.heater.power = pyo.Var()
    m.tie = pyo.Constraint(expr=m.heater.power == m.vehicle["van"].power["van", 1])
    m.limit[1].set_value(m.limit[1].body + m.heater.power <= 9)
    with pytest.raises(ps.ShareError, match=r"does not split.*the row tie"):
        solve(m)
