"""Free final times on models whose answers can be worked out by hand."""

import math

import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from pytest import approx
from support import METHODS, ROBUST, objective, optimum, solve, values


def chargers(target=4, waiting=0.0, capacity=9.0):
    """Each must reach `target`. Finishing at T costs target^2 / T + waiting * T, if it has the supply."""
    model = tanks(
        [(0, 8), (0, 8)],
        capacity,
        running_cost=lambda b, t: b.u[t] ** 2 + waiting,
        until=lambda b, t: b.x[t] >= target,
    )
    return discretize(model, dt=1)


@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
@pytest.mark.parametrize("method", METHODS)
def test_a_cost_that_pulls_against_the_condition(method, backend):
    m = chargers()
    share = optimum(m, method=method, backend=backend)
    assert share.final_times == {"tank[0]": 8, "tank[1]": 8}
    assert (objective(m), m.tank[0].x[8].value) == approx((4, 4), rel=1e-4)


@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
@pytest.mark.parametrize("method", METHODS)
def test_search(method, backend):
    m = chargers(waiting=1)
    share = optimum(m, method=method, backend=backend, final_times="search", check=True)
    assert share.final_times == {"tank[0]": 4, "tank[1]": 4}
    assert (objective(m), share.check.monolithic_objective) == approx((16, 16), rel=1e-4)
    b = m.tank[0]
    assert (b.u[5].value, b.dx[5].value, b.x[8].value) == (0, 0, b.x[4].value)


def test_search_passes_over_combinations_that_the_resource_cannot_serve():
    # Together they need 8 / 1.2 hours, so one must run for at least 7.
    share = optimum(chargers(waiting=1, capacity=1.2), method="aladin", final_times="search")
    assert max(share.final_times.values()) >= 7
    assert "excludes all others" in share.message


@pytest.mark.parametrize("method", ROBUST)
def test_search_returns_to_its_best_after_a_combination_that_fails(method):
    m = chargers(waiting=1, capacity=1.2)
    share = optimum(m, method=method, final_times="search", max_combinations=1)
    assert share.final_times == {"tank[0]": 8, "tank[1]": 8}
    assert (objective(m), m.tank[0].x[8].value) == approx((20, 4), rel=1e-4)


def test_search_says_when_its_budget_ends():
    share = optimum(
        chargers(waiting=1, capacity=1.2), method="aladin", final_times="search", max_combinations=1
    )
    assert "could not exclude" in share.message


@pytest.mark.parametrize("final_times", ["adapt", "search"])
@pytest.mark.parametrize("method", METHODS)
def test_a_target_out_of_reach_is_infeasible(method, final_times):
    m = chargers(target=17)
    before, share = values(m), solve(m, method=method, final_times=final_times).share
    assert share.status == "infeasible"
    assert "tank[0], tank[1]" in share.message
    assert values(m) == before


@pytest.mark.parametrize("method", ["admm", "monolithic"])
def test_a_subsystem_that_cannot_run_to_its_last_point_stops_sooner(method):
    m = chargers()
    for b in m.tank.values():
        b.u.setlb(1)
        b.x.setub(5.5)
    assert optimum(m, method=method).final_times == {"tank[0]": 4, "tank[1]": 4}


def test_a_row_at_the_last_point_holds_for_the_final_state():
    m = chargers(waiting=1)
    m.tank[0].extra = pyo.Constraint(expr=m.tank[0].x[8] >= 6)
    share = optimum(m, method="aladin", final_times="search")
    assert (share.final_times["tank[0]"], objective(m)) == (6, approx(20, rel=1e-4))


def test_final_times_can_be_loaded_later_and_solved_again():
    m = chargers(waiting=1)
    m.solutions.load_from(solve(m, final_times="search", load_solutions=False))
    assert objective(m) == approx(16, rel=1e-4)
    assert optimum(m, final_times="search").objective == approx(16, rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_linear_costs_and_long_idle_stretches(method):
    """They fill only in the last three hours, which cost 3, 2 and 1."""
    m = tanks(
        [(0, 8), (0, 8)],
        3.0,
        running_cost=lambda b, t: math.floor(9 - t) * b.u[t],
        until=lambda b, t: b.x[t] >= 3.5,
    )
    assert optimum(discretize(m, dt=1), method=method).objective == approx(3 * 1 + 3 * 2 + 1 * 3, rel=1e-4)


def test_with_a_block_solver():
    pytest.importorskip("pyomo_pounce")
    assert optimum(chargers(), block_solver="pounce").objective == approx(4, rel=1e-4)
