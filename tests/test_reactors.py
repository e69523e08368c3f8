"""The paper's case study, against objectives that were computed without this package."""

import statistics

import pyomo.environ as pyo
import pytest
from pytest import approx
from reactors import TARGET, fleet, plant
from support import METHODS, REACTORS, RICH_FEED, ROBUST, assert_kkt, objective, optimum, solve, with_duals


def rounds_to_solve(case, accuracy=1e-4, **settings):
    model = plant(case["starts"], case["dt"])
    share = optimum(model, **settings)
    assert objective(model) == approx(case["objective"], rel=accuracy), case
    assert min(row.uslack() for row in model.feed.limit.values()) >= -0.05 * accuracy
    return share.rounds


@pytest.mark.parametrize(
    ("method", "median", "most"),
    [("admm", 60, 150), ("aladin", 8, 15), ("interior_point", 25, 40), ("monolithic", 1, 1)],
)
def test_all_fixed_scenarios_within_the_round_targets(method, median, most):
    rounds = [rounds_to_solve(case, method=method) for case in REACTORS["fixed"]]
    assert statistics.median(rounds) <= median
    assert max(rounds) <= most


@pytest.mark.parametrize("case", REACTORS["fixed"][6::8])
def test_subgradient(case):
    rounds_to_solve(case, 1e-3, method="subgradient", tol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", REACTORS["fixed"][19::4])
def test_shooting(method, case):
    rounds_to_solve(case, method=method, backend="shooting")


def test_plain_admm_is_right_but_slower():
    case = REACTORS["fixed"][22]
    assert rounds_to_solve(case, acceleration=False) > rounds_to_solve(case)


@pytest.mark.parametrize("method", ROBUST)
def test_duality_gap(method):
    model = plant((0, 0, 0), **RICH_FEED)
    check = optimum(model, method=method, check=True).check
    assert objective(model) == approx(REACTORS["rich_feed"], rel=1e-4)
    assert check.objective_gap < 1e-4
    assert not check.prices_support_allocation


def test_subgradient_recognises_a_duality_gap():
    share = solve(plant((0, 0, 0), **RICH_FEED), method="subgradient").share
    assert share.status == "minStepLength"
    assert "admm" in share.message
    assert share.rounds < 1000


def test_prices_alone_support_the_nominal_allocation():
    check = optimum(plant((0, 0, 0)), check=True).check
    assert check.prices_support_allocation
    assert check.monolithic_objective == approx(REACTORS["fixed"][0]["objective"], rel=1e-6)
    assert check.price_gap < 1e-3


@pytest.mark.parametrize("method", ["admm", "aladin", "interior_point"])
def test_fleet(method):
    assert optimum(fleet(30), method=method).objective == approx(REACTORS["fleet_30"], rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
def test_duals_of_every_row(backend, method):
    model = with_duals(plant((0, 1, 1), dt=8))
    optimum(model, method=method, backend=backend)
    assert_kkt(model, tol=1e-4 if backend == "simultaneous" else 1e-3)  # it judges the collocation rows


@pytest.mark.parametrize("method", ["admm", "aladin", "interior_point"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_of_cost_and_feed(method, factor):
    plain, scaled = plant((0, 1, 2), dt=8), plant((0, 1, 2), dt=8)
    for cost in scaled.component_data_objects(pyo.Objective):
        cost.set_value(cost.expr * factor)
    for row in list(scaled.feed.limit.values())[::2]:
        row.set_value(row.body / factor <= row.upper / factor)
    before, after = optimum(plain, method=method), optimum(scaled, method=method)
    assert after.objective / factor == approx(before.objective, rel=1e-5)
    assert 1 / 1.5 <= after.rounds / before.rounds <= 1.5


def assert_free_times(case, goal, **settings):
    model = plant(case["starts"], free=True)
    share = optimum(model, **settings)
    assert objective(model) == approx(share.objective)
    assert case["best"] * (1 + 1e-4) <= share.objective <= case[goal] * (1 - 1e-4), case
    for b in model.reactor.values():
        end = share.final_times[b.name]
        assert b.nC[end]() >= TARGET * (1 - 1e-5)
        assert all(b.u[t].value == 0 and b.V[t].value == b.V[end].value for t in b.t if t > end)
    return share


@pytest.mark.parametrize("case", REACTORS["free"])
def test_adapt_is_as_good_as_the_papers_rule(case):
    assert "heuristic" in assert_free_times(case, "paper_rule", method="aladin").message


@pytest.mark.parametrize("method", ["admm", "interior_point", "monolithic"])
def test_adapt_under_the_other_methods(method):
    assert_free_times(REACTORS["free"][6], "paper_rule", method=method)


def test_adapt_by_shooting():
    assert_free_times(REACTORS["free"][6], "paper_rule", method="aladin", backend="shooting")


def test_search_finds_better_final_times_than_the_papers_rule():
    share = assert_free_times(REACTORS["free"][1], "best", method="aladin", final_times="search")
    assert "excludes all others" in share.message


@pytest.mark.parametrize("n", [30, 60])
def test_interior_point_does_not_wait_for_the_slowest_reactor(n):
    """Solving each barrier problem in turn takes about 30 rounds."""
    assert optimum(fleet(n), method="interior_point").rounds <= 23
