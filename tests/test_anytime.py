"""`anytime=True`: a stopped run leaves plans that meet every row."""

import time

import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from reactors import plant
from support import REACTORS, objective, random_convex, solve, values, wishes

import pyomo_share as ps

CASE = REACTORS["fixed"][16]


def violation(model):
    """The most by which a row or a bound is exceeded, from the values in the model."""
    rows = [-min(row.lslack(), row.uslack()) for row in model.component_data_objects(pyo.Constraint, True)]
    known = [v for v in model.component_data_objects(pyo.Var) if v.value is not None]
    bounds = [v.lb - v.value for v in known if v.has_lb()] + [v.value - v.ub for v in known if v.has_ub()]
    return max(rows + bounds)


def feasible(model, **options):
    results = solve(model, anytime=True, **options)
    assert results.solver.termination_condition == "feasible", results.solver.message
    assert violation(model) < 1e-6
    assert results.share.objective == approx(objective(model))
    return results.share


@pytest.mark.parametrize("method", ["subgradient", "admm", "aladin", "interior_point", "monolithic"])
def test_reactors_after_four_rounds(method):
    share = feasible(plant(CASE["starts"], CASE["dt"]), method=method, max_rounds=4)
    assert share.objective == approx(CASE["objective"], rel=0.02)
    assert share.history["step"].iloc[-1] == "budgets"


def test_without_the_setting_nothing_is_loaded():
    model = plant(CASE["starts"], CASE["dt"])
    before = values(model)
    assert solve(model, max_rounds=4).solver.termination_condition == "maxIterations"
    assert values(model) == before


def test_a_run_that_converges_is_untouched():
    plain, share = solve(wishes()).share, solve(wishes(), anytime=True, timelimit=600).share
    assert (share.status, share.rounds, share.objective) == ("optimal", plain.rounds, plain.objective)


def test_a_callback_stops_it():
    assert "callback" in feasible(wishes(), callback=lambda progress: True).message


def test_time_is_kept_in_reserve(monkeypatch):
    clock, real = [0.0], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: real() + clock[0])

    def slow_round(progress):
        clock[0] += 1000

    share = feasible(plant(CASE["starts"], CASE["dt"]), timelimit=7500, callback=slow_round)
    assert "time limit" in share.message
    assert clock[0] < 7500


def test_one_who_cannot_give_way_is_spared():
    model = wishes(capacity=6.0)
    model.x[2].setlb(5.9)
    feasible(model, max_rounds=1)


def test_with_no_such_plan_it_ends_as_it_would_have():
    model = wishes(capacity=6.0)
    model.x.setlb(3)
    before = values(model)
    assert solve(model, max_rounds=2, anytime=True).solver.termination_condition == "maxIterations"
    assert values(model) == before


def test_free_final_times_meet_their_condition():
    model = discretize(tanks(capacity=1.5, until=lambda b, t: b.x[t] >= 2), dt=1)
    share = solve(model, anytime=True, max_rounds=1).share
    assert share.status == "feasible"
    assert all(b.x[share.final_times[b.name]].value >= 2 - 1e-6 for b in model.tank.values())
    assert share.usage.sum(axis=1).max() <= 1.5 + 1e-6


def test_rows_that_one_variable_ties_together():
    """No deal can be kept unless it is consistent, so it takes the search."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 10))
    m.cost = pyo.Objective(expr=sum((k + 1) * (x - 5) ** 2 for k, x in m.x.items()))
    m.rows = pyo.Constraint(range(3), rule=lambda m, j: sum((k + 1) ** j * (m.x[k] - 1) for k in m.x) == 0)
    ps.share(m.rows)
    share = solve(m, anytime=True, max_rounds=1).share
    assert share.status == "feasible"
    assert "budget search" in set(share.history["step"])
    assert violation(m) < 1e-6 * 30  # the largest row adds up to 30


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.booleans(), st.integers(1, 3))
def test_random_models(seed, linear, rounds):
    model = random_convex(seed, linear)
    assert solve(model, anytime=True, max_rounds=rounds).share.status in ("feasible", "optimal")
    assert violation(model) < 1e-5


def test_workers_give_the_same_plan():
    here, there = (plant(CASE["starts"], CASE["dt"]) for _ in range(2))
    assert feasible(here, max_rounds=3).rounds == feasible(there, max_rounds=3, workers=2).rounds
    assert values(there) == approx(values(here), abs=1e-9)
