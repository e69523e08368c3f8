"""ADMM on linear programs, and its acceleration on many rows."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import optimum, wishes

import pyomo_share as ps
from pyomo_share.coordinator.market import Answer, Market
from pyomo_share.methods.admm import method
from pyomo_share.methods.admm.clearing import DenseSlope, ImplicitSlope, clearing_price
from pyomo_share.methods.admm.secant import predict


@pytest.mark.parametrize("hours", [48, 500])
def test_merit_order_with_nearly_equal_costs(hours):
    costs, demand = [20, 20.5, 35, 36], 20 + 18 * np.sin(np.arange(hours))
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(range(4))
    for cost, b in zip(costs, m.plant.values(), strict=True):
        b.power = pyo.Var(range(hours), bounds=(0, 10))
        b.cost = pyo.Objective(expr=cost * sum(b.power.values()))
        ps.subsystem(b)
    m.demand = pyo.Constraint(range(hours), rule=lambda m, t: sum(m.plant[:].power[t]) == demand[t])
    ps.share(m.demand)
    right = sum(cost * np.clip(demand - 10 * k, 0, 10).sum() for k, cost in enumerate(costs))
    assert optimum(m, max_rounds=150).objective == approx(right, rel=1e-5)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.booleans())
def test_clearing_prices_meet_their_conditions(seed, is_dense):
    rng = np.random.default_rng(seed)
    root, demand = rng.normal(size=(8, 8)), 5 * rng.normal(size=8)
    matrix = root @ root.T + np.eye(8)
    lower, upper = rng.choice([-np.inf, -1, 1], 8), np.ones(8)
    slope = DenseSlope(matrix) if is_dense else ImplicitSlope(matrix.dot, np.diag(matrix))
    start = rng.uniform(size=8)
    price = clearing_price(slope, demand - matrix @ start, lower, upper, start)
    total = demand - matrix @ price
    assert total == approx(np.clip(total + price, lower, upper), abs=1e-9 if is_dense else 0.1)


def test_a_prediction_for_a_year_of_rows_needs_no_square_matrix():
    rows, rng = 8760, np.random.default_rng(0)
    links = np.tile(np.arange(rows), 2), np.repeat([0, 1], rows)
    market = Market([""] * rows, ["a", "b"], np.ones(rows), np.ones(rows), *links, *np.ones((2, rows)))
    pairs = [Answer(-2 * dearer, dearer) for dearer in rng.normal(size=(15, 2 * rows))]
    answer = Answer(rng.normal(size=2 * rows), np.zeros(2 * rows))
    tracemalloc.start()
    _, use = predict(market, answer, pairs, np.ones(rows), np.zeros(rows))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert market.total(use) == approx(1, abs=0.01)
    assert peak < 8 * rows**2 / 10


def levelled(hours):
    """A store levels a demand of 1 + sin(t), so the least capacity is 1."""
    m, times = pyo.ConcreteModel(), range(hours)
    m.plant, m.store = pyo.Block(), pyo.Block()
    power, capacity = m.plant.power, m.plant.capacity = pyo.Var(times, bounds=(0, None)), pyo.Var()
    level = m.store.level = pyo.Var(times, bounds=(0, None))
    m.plant.within = pyo.Constraint(times, rule=lambda _, t: power[t] <= capacity)
    m.cost = pyo.Objective(expr=capacity)
    demand = 1 + np.sin(2 * np.pi * np.arange(hours) / hours)
    m.meet = pyo.Constraint(
        times, rule=lambda _, t: power[t] + level[(t - 1) % hours] - level[t] == demand[t]
    )
    ps.share(m.meet), ps.subsystem(m.store)
    return m


@pytest.mark.parametrize("hours", [12, 48])
def test_plain_admm_solves_a_linear_model_without_probing_for_a_shortage(hours):
    share = optimum(levelled(hours), acceleration=False, max_rounds=500)
    assert share.objective == approx(1, rel=1e-4)
    assert "shortage test" not in set(share.history["step"])


def test_penalties_double_once_setbacks_have_used_up_the_reach(monkeypatch):
    sent, ask = [], method._ask
    monkeypatch.setattr(method, "_ask", lambda *arguments: sent.append(arguments[3][0]) or ask(*arguments))
    monkeypatch.setattr(method._Accelerator, "diverges", property(lambda _: len(sent) == 3))
    assert optimum(wishes()).objective == approx(28, rel=1e-4)
    assert min(sent[3:]) > sent[2]


@pytest.mark.parametrize(("areas", "concavity"), [(2, 9), (2, 20), (3, 9)])
def test_concave_areas_keep_the_penalty_that_they_need(areas, concavity):
    """Each x is the next area's y, and their costs add up to (y - k)^2 - k^2."""
    m, each = pyo.ConcreteModel(), range(1, areas + 1)
    m.area = pyo.Block(each)
    for k, b in m.area.items():
        b.x, b.y = pyo.Var(bounds=(-50, 50), initialize=1), pyo.Var(bounds=(-50, 50), initialize=1)
        b.cost = pyo.Objective(expr=-concavity * b.x**2 + (concavity + 1) * b.y**2 - 2 * k * b.y)
        ps.subsystem(b)
    m.tie = pyo.Constraint(each, rule=lambda m, k: m.area[k].x == m.area[k % areas + 1].y)
    ps.share(m.tie)
    assert optimum(m, max_rounds=400).objective == approx(-sum(k**2 for k in each), rel=1e-4)
