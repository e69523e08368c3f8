"""Finding sub-systems, and reading every kind of expression."""

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pytest import approx
from support import objective, optimum, solve, wishes, with_duals

import pyomo_share as ps

ELEMENTARY = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
NODES = {name: getattr(pyo, name) for name in ELEMENTARY.split()} | {
    "acosh": lambda x: pyo.acosh(x + 1),
    "abs": lambda x: abs(-x),
    "powers": lambda x: x**3 + x**-2 + x**0.3 + 2**x + x**x,
    "quotients": lambda x: 3 / x - x / (1 + x) - (-x),
    "max and min": lambda x: MaxExpression((x, 0.1, -x)) + 2 * MinExpression((x, 0.1)),
    "if": lambda x: (
        pyo.Expr_if(x <= 0.2, x, 7 * x) + pyo.Expr_if(x > 0.2, 2 * x, 0) + pyo.Expr_if(x == 9, 1, x)
    ),
    "if in a range": lambda x: (
        pyo.Expr_if(pyo.inequality(0, x, 1), 3 * x, x) + pyo.Expr_if(pyo.inequality(1, x, 2), 1, x)
    ),
    "units": lambda x: x * pyo.units.W / pyo.units.s + 2 * pyo.units.m,
}


BEYOND_POUNCE = ["max and min", "ceil", "floor"]


@pytest.mark.parametrize(
    ("node", "block_solver"),
    [(node, None) for node in NODES] + [(node, "pounce") for node in NODES if node not in BEYOND_POUNCE],
)
def test_expression_nodes_evaluate_as_in_pyomo(node, block_solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5), pyo.Var()
    m.pin = pyo.Constraint(expr=2 * m.x == 0.8)
    m.definition = pyo.Constraint(expr=m.y == NODES[node](m.x))
    optimum(m, method="monolithic", block_solver=block_solver)
    assert m.x.value == approx(0.4)
    assert m.y.value == approx(pyo.value(NODES[node](m.x)))


def test_deep_and_doubling_expressions():
    m = wishes()
    deep = m.x[0]
    for _ in range(1200):
        deep = -(1 - deep) + 1 if _ % 2 else deep / 1.0001 * 1.0001
    m.step = pyo.Expression(range(60))
    for k in m.step:
        m.step[k] = m.x[1] if k == 0 else (m.step[k - 1] + m.step[k - 1]) / 2
    m.cost.set_value((deep - 3) ** 2 + 2 * (m.step[59] - 4) ** 2 + 4 * (m.x[2] - 6) ** 2)
    m.limit.set_value(deep + m.step[59] + m.x[2] <= 6)
    assert optimum(m).objective == approx(28, rel=1e-4)


def test_names_of_subsystems():
    m = pyo.ConcreteModel()
    m.site = pyo.Block()
    m.site.alone, m.site.crowded, m.declared = pyo.Block(), pyo.Block(), pyo.Block()
    m.site.alone.x, m.site.crowded.x, m.declared.x = pyo.Var([0, 1]), pyo.Var([0, 1]), pyo.Var([0, 1])
    m.site.alone.tie = pyo.Constraint(expr=m.site.alone.x[0] == 2 * m.site.alone.x[1])
    m.unused = pyo.Var()
    everything = [x for x in m.component_data_objects(pyo.Var) if x is not m.unused]
    m.cost = pyo.Objective(expr=sum(x**2 for x in everything))
    m.total = pyo.Constraint(expr=sum(everything) == 1)
    ps.share(m.total)
    ps.subsystem(m.declared)
    assert set(optimum(m).subsystems) == {"site.alone", "site.crowded.x[0]", "site.crowded.x[1]", "declared"}
    assert m.unused.value is None


def test_costs_split_through_factors_and_named_expressions():
    m = wishes()
    m.weight, m.factor = pyo.Param(initialize=2, mutable=True), pyo.Var(initialize=3)
    m.factor.fix()
    m.inner = pyo.Expression(expr=-m.cost.expr)
    m.cost.set_value(-(m.weight * m.inner * m.factor) / 6)
    share = optimum(m)
    assert (len(share.subsystems), share.objective) == (3, approx(28, rel=1e-4))


def test_a_term_that_cannot_be_split_joins_its_variables():
    m = wishes()
    m.joint = pyo.Objective(expr=(m.x[0] - m.x[1] + 3) ** 2)
    share = optimum(m)
    assert (len(share.subsystems), share.objective) == (2, approx(28, rel=1e-4))


def test_zero_coefficients_and_deactivated_parts_tie_nothing():
    m = wishes()
    m.spare = pyo.Var(bounds=(1, 2))
    m.zeros = pyo.Constraint(expr=m.x[0] + 0 * m.x[1] + 0 * m.spare <= 99)
    m.off = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] == m.x[2])
    m.off[0].deactivate(), m.off[1].deactivate()
    m.block = pyo.Block()
    m.block.tie = pyo.Constraint(expr=m.x[0] == m.x[1])
    m.block.deactivate()
    assert len(optimum(m).subsystems) == 3
    assert (objective(m), m.spare.value) == (approx(28, rel=1e-4), 1)


def test_marks_cover_members_later_members_and_clones():
    m = wishes()
    m.del_component(m.limit)
    m.whole, m.some = pyo.ConstraintList(), pyo.ConstraintList()
    ps.share(m.whole)
    m.whole.add(sum(m.x.values()) <= 6)
    m.some.add(m.x[0] + m.x[1] <= 99), m.some.add(m.x[1] + m.x[2] <= 99)
    ps.share(m.some[1])
    share = optimum(m.clone())
    assert (list(share.prices.index), share.subsystems) == (["whole[1]", "some[1]"], ["x[0]", "x[1]"])


def test_references_count_once_and_scaling_factors_leave_duals_alone():
    m = wishes()
    m.view, m.rows = pyo.Reference(m.x[:]), pyo.Reference(m.limit)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.limit], m.scaling_factor[m.cost] = 1e3, 1e-4, 50
    assert len(optimum(m).subsystems) == 3
    assert m.dual[m.limit] == approx(-8, rel=1e-4)


@pytest.mark.parametrize("one_clock", [True, False])
def test_models_that_their_owner_discretised(one_clock):
    """Two tanks fill at rates u <= 1 together, and each minimises the integral of (u - 2)^2."""
    m = with_duals(pyo.ConcreteModel())
    m.t = ContinuousSet(bounds=(0, 1))
    m.other = m.t.__class__(bounds=(0, 1))
    clocks = [m.t, m.t if one_clock else m.other]
    for name, t in zip("ab", clocks, strict=True):
        u, x = pyo.Var(t), pyo.Var(t)
        m.add_component(f"u{name}", u), m.add_component(f"x{name}", x)
        m.add_component(f"dx{name}", dx := DerivativeVar(x))
        x[0].fix(0)
        m.add_component(f"ode{name}", pyo.Constraint(t, rule=lambda m, t, u=u, dx=dx: dx[t] == u[t]))
        m.add_component(f"pain{name}", Integral(t, wrt=t, rule=(lambda u: lambda m, t: (u[t] - 2) ** 2)(u)))
    m.cost = pyo.Objective(rule=lambda m: m.paina + m.painb)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.supply = pyo.Constraint(m.t, rule=lambda m, t: m.ua[t] + m.ub[t] <= 1)
    ps.share(m.supply)
    share = optimum(m)
    assert (share.objective, m.xa[1].value) == approx((4.5, 0.5), rel=1e-4)
    assert share.prices.loc["supply[0.5]", "price_per_time"] == approx(3, rel=1e-4)


def two_plants():
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(["north", "south"])
    for b in m.plant.values():
        b.steam, b.output = pyo.Var(bounds=(0, 9)), pyo.Var()
        b.recipe = pyo.Constraint(expr=b.output == pyo.sqrt(1 + b.steam))
        b.gain = pyo.Objective(expr=b.output, sense="maximize")
    m.steam = pyo.Constraint(expr=sum(b.steam for b in m.plant.values()) <= 6)
    return m


def test_a_model_with_no_shared_row_is_refused():
    with pytest.raises(ps.ShareError, match=r"no active shared row.*ps\.share"):
        solve(two_plants())


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("tie", ["row", "cost"])
def test_what_holds_a_model_together_is_named(declared, tie):
    m = two_plants()
    north, south = m.plant.values()
    if tie == "row":
        m.culprit = pyo.Constraint(expr=north.output <= south.output)
    else:
        m.culprit = pyo.Objective(expr=north.output * south.output, sense="maximize")
    ps.share(m.steam)
    for b in m.plant.values() if declared else ():
        ps.subsystem(b)
    with pytest.raises(ps.ShareError, match="culprit") as error:
        solve(m)
    assert "recipe" not in str(error.value)
    assert optimum(m, method="monolithic").objective == approx(4 if tie == "row" else 8)


def test_describe():
    m = two_plants()
    ps.share(m.steam)
    description = ps.describe(m)
    assert description.subsystems.loc["plant[north]"].tolist() == [2, 1, 0, 1, 1]
    assert description.users == {"steam": ["plant[north]", "plant[south]"]}
    assert "steam: plant[north], plant[south]" in str(description)
    assert m.plant["north"].steam.value is None


def test_suggest_from_blocks():
    m = two_plants()
    assert [row.name for row in ps.suggest(m)] == ["steam"]
    ps.share(*ps.suggest(m))
    assert optimum(m).objective == approx(4, rel=1e-4)
    assert ps.suggest(m) == []


def test_suggest_from_the_graph_of_a_flat_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), range(6))
    m.ramp = pyo.Constraint(range(4), range(5), rule=lambda m, i, t: m.x[i, t + 1] - m.x[i, t] <= 1)
    m.supply = pyo.Constraint(range(6), rule=lambda m, t: sum(m.x[:, t]) <= 3)
    assert [row.name for row in ps.suggest(m)] == ["supply"]
