"""Every method against optima and prices that are known in closed form."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx
from support import METHODS, ROBUST, assert_kkt, objective, optimum, wishes, with_duals

import pyomo_share as ps
from pyomo_share.coordinator.loop import coordinate

# The row, the total that it leads to, and the sign of Pyomo's body relative to that total.
ROWS = {
    "upper": (lambda x: sum(x) <= 6, 6, 1),
    "lower": (lambda x: sum(x) >= 20, 20, 1),
    "equal": (lambda x: sum(x) == 20, 20, 1),
    "range, top": (lambda x: (2, sum(x), 6), 6, 1),
    "range, bottom": (lambda x: (20, sum(x), 1e9), 20, 1),
    "slack": (lambda x: sum(x) <= 50, 13, 1),
    "both sides": (lambda x: x[0] + x[1] <= 6 - x[2], 6, 1),
    "both sides, reversed": (lambda x: x[0] + x[1] >= 20 - x[2], 20, -1),
    "constant on the left": (lambda x: sum(x) + 4 <= 10, 6, 1),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])
@pytest.mark.parametrize("kind", ROWS)
def test_each_kind_of_row(kind, sign, method):
    rule, total, direction = ROWS[kind]
    m = wishes()
    m.limit.set_value(rule(list(m.x.values())))
    m.cost.set_value(sign * (m.cost.expr + 100))
    m.cost.sense = pyo.minimize if sign > 0 else pyo.maximize
    share = optimum(m, method=method)
    price = (13 - total) / 0.875
    assert [x.value for x in m.x.values()] == approx([3 - price / 2, 4 - price / 4, 6 - price / 8], abs=1e-3)
    assert m.dual[m.limit] == approx(-sign * direction * price, rel=1e-4, abs=1e-5)
    assert share.objective == approx(objective(m)) == approx(sign * (100 + 0.4375 * price**2), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_nonlinear_row(method):
    m = with_duals(pyo.ConcreteModel())
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense="maximize")
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 4)
    ps.share(m.disc)
    optimum(m, method=method)
    assert (m.x.value, m.y.value, m.dual[m.disc]) == approx((1.2, 1.6, 1.25), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_logarithmic_utility_without_starting_values(method):
    m = with_duals(pyo.ConcreteModel())
    m.x = pyo.Var([1, 2, 3], domain=pyo.NonNegativeReals)
    m.utility = pyo.Objective(expr=sum(i * pyo.log(m.x[i]) for i in m.x), sense="maximize")
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 12)
    ps.share(m.budget)
    optimum(m, method=method)
    assert [x.value for x in m.x.values()] == approx([2, 4, 6], rel=1e-4)
    assert m.dual[m.budget] == approx(0.5, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_a_step_that_leaves_the_domain_of_an_equality(method):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([1, 2], initialize=50), pyo.Var([1, 2], bounds=(-99, 99), initialize=0)
    m.law = pyo.Constraint([1, 2], rule=lambda m, i: pyo.log(m.x[i]) == m.y[i])
    m.cost = pyo.Objective(expr=sum(m.x[i] - i * m.y[i] for i in m.x))
    m.total = pyo.Constraint(expr=m.x[1] + m.x[2] <= 1.5)
    ps.share(m.total)
    optimum(m, method=method)
    assert (m.x[1].value, m.x[2].value) == approx((0.5, 1), rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_concave_costs_end_at_a_kkt_point(method):
    m = with_duals(pyo.ConcreteModel())
    m.x = pyo.Var(range(4), bounds=(0, 10), initialize=2)
    m.gain = pyo.Objective(expr=sum(m.x[i] + (1 + i / 5) * m.x[i] ** 2 for i in m.x), sense="maximize")
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 25)
    ps.share(m.total)
    optimum(m, method=method)
    assert_kkt(m)


@pytest.mark.parametrize("method", METHODS)
def test_many_rows_with_few_users_each(method):
    """A ring in which neighbours share 3, and each would like 2."""
    m, ring = with_duals(pyo.ConcreteModel()), range(51)
    m.x = pyo.Var(ring)
    m.cost = pyo.Objective(expr=sum((x - 2) ** 2 for x in m.x.values()))
    m.pair = pyo.Constraint(ring, rule=lambda m, i: m.x[i] + m.x[(i + 1) % 51] <= 3)
    ps.share(m.pair)
    optimum(m, method=method)
    assert (m.x[7].value, m.dual[m.pair[7]]) == approx((1.5, -0.5), rel=1e-4)


def merit_order(unit=1.0, limit=None):
    """Units at 10, 20 and 50 meet a demand of 130. The second sets the price, and the cost is 1600."""
    m = with_duals(pyo.ConcreteModel())
    m.p = pyo.Var(range(3), bounds=lambda m, i: (0, unit * (100 if i == 0 else limit or 100)))
    m.cost = pyo.Objective(expr=(10 * m.p[0] + 20 * m.p[1] + 50 * m.p[2]) / unit)
    m.demand = pyo.Constraint(expr=sum(m.p.values()) == 130 * unit)
    ps.share(m.demand)
    return m


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize(("unit", "limit"), [(1, None), (1e-7, None), (1e7, None), (1, 1e10)])
def test_linear_costs(method, unit, limit):
    m = merit_order(unit, limit)
    optimum(m, method=method)
    assert (objective(m), m.dual[m.demand] * unit) == approx((1600, 20), rel=1e-4)


def test_check_tells_a_price_that_is_not_unique_from_a_wrong_one(monkeypatch):
    m = merit_order()
    m.demand.set_value(sum(m.p.values()) == 200)  # any price from 20 to 50 will do
    check = optimum(m, method="interior_point", check=True).check
    assert (check.ambiguous_prices, check.price_gap) == (1, 0)

    def coordinate_and_spoil(session, *arguments):
        coordinate(session, *arguments)
        session.iterate = session.iterate._replace(price=2 * session.iterate.price)

    monkeypatch.setattr("pyomo_share.solving.check.coordinate", coordinate_and_spoil)
    check = optimum(wishes(), check=True).check
    assert (check.ambiguous_prices, check.price_gap) == (0, approx(0.5, rel=1e-3))


def twice_the_same_row(shared):
    """As many equalities as unknowns, and yet free to move along x + 0.7 y = 1."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3), pyo.Var(initialize=2)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    m.rows = pyo.Constraint([0.3, 1.1], rule=lambda m, k: k * m.x + k * 0.7 * m.y == k)
    if shared:
        ps.share(m.rows)
    return m


@pytest.mark.parametrize(
    ("method", "shared"), [*((method, True) for method in METHODS), ("monolithic", False)]
)
def test_a_system_that_only_looks_square(method, shared):
    assert optimum(twice_the_same_row(shared), method=method).objective == approx(1 / 1.49, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_rows_that_repeat_each_other(method):
    m = merit_order()
    m.again = pyo.Constraint([2, 3, 4], rule=lambda m, k: k * sum(m.p.values()) == k * 130)
    m.y = pyo.Var()
    m.twice = pyo.Constraint([1, 2, 3], rule=lambda m, k: k * m.y + k * m.p[0] == k)
    ps.share(m.again)
    optimum(m, method=method)
    assert objective(m) == approx(1600, rel=1e-4)
    assert_kkt(m)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("penalty", [1e4, 1e9])
def test_a_huge_penalty_on_an_idle_slack_hides_nothing(method, penalty):
    m = wishes()
    m.slack = pyo.Var(domain=pyo.NonNegativeReals)
    m.soft = pyo.Constraint(expr=m.x[0] <= 2 + m.slack)
    m.fine = pyo.Objective(expr=penalty * m.slack)
    optimum(m, method=method)
    assert (objective(m), m.dual[m.limit]) == approx((28, -8), rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("start", [1e-9, 1e9])
@pytest.mark.parametrize("capacity", [6, 0])
def test_misleading_starting_values(method, start, capacity):
    m, price = wishes(capacity), (13 - capacity) / 0.875
    for x in m.x.values():
        x.setlb(-5)
        x.value = start
    optimum(m, method=method)
    assert (objective(m), m.dual[m.limit]) == approx((0.4375 * price**2, -price), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_market_beside_a_huge_one(method):
    m = pyo.ConcreteModel()
    m.small, m.large = wishes(), wishes()
    m.large.cost.set_value(1e8 * m.large.cost.expr)
    optimum(with_duals(m), method=method)
    assert (m.dual[m.small.limit], m.dual[m.large.limit]) == approx((-8, -8e8), rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_zero_capacity(method):
    m = wishes(capacity=0)
    m.x.setlb(0)
    optimum(m, method=method)
    assert objective(m) == approx(9 + 32 + 144, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_no_objective_finds_a_feasible_point(method):
    m = wishes(capacity=-3)
    m.cost.deactivate()
    assert optimum(m, method=method).objective == 0
    assert sum(x.value for x in m.x.values()) <= -3 + 1e-4


@pytest.mark.parametrize("method", ROBUST)
def test_a_subsystem_without_cost_in_a_row_that_does_not_bind(method):
    m = wishes()
    m.idle = pyo.Var()
    m.roomy = pyo.Constraint(expr=m.x[0] + m.idle <= 50)
    ps.share(m.roomy)
    assert optimum(m, method=method).objective == approx(28, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_duals_of_local_rows_that_presolve_removes(method):
    m = wishes()
    m.copy, m.defined, m.gap = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var()
    m.alias = pyo.Constraint(expr=m.copy == m.x[0])
    m.definition = pyo.Constraint(expr=m.defined == pyo.exp(m.x[1] / 4))
    m.cap = pyo.Constraint(expr=m.defined <= math.exp(0.25))
    m.unused = pyo.Constraint(expr=m.x[2] ** 2 == m.gap)
    optimum(m, method=method)
    # x = (0, 1, 5), at a price of 8. The others would pay 6 and 12.
    assert (m.dual[m.limit], m.dual[m.alias], m.dual[m.unused]) == approx((-8, -2, 0), abs=1e-3)
    assert m.dual[m.cap] == approx(-16 / math.exp(0.25), rel=1e-3)
    assert_kkt(m)


@pytest.mark.parametrize("method", METHODS)
def test_a_tight_tolerance_is_met(method):
    m = wishes()
    optimum(m, method=method, tol=1e-9)
    assert (objective(m), m.dual[m.limit]) == approx((28, -8), rel=1e-8)


def test_monolithic_needs_no_shared_row_and_no_split():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-1.2), pyo.Var(initialize=1)
    m.rosenbrock = pyo.Objective(expr=(1 - m.x) ** 2 + 100 * (m.y - m.x**2) ** 2)
    share = optimum(m, method="monolithic", check=True)
    assert (m.x.value, m.y.value) == approx((1, 1), rel=1e-5)
    assert "no shared row binds" in str(share)
