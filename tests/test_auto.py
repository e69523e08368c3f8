"""`method="auto"`: what it chooses, how it goes on, and what it says."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pytest import approx
from reactors import plant
from support import optimum, solve, values, wishes

from pyomo_share.deadline import Outcome, Stop
from pyomo_share.decompose.decomposition import decompose
from pyomo_share.settings import read_settings
from pyomo_share.solving.auto import choose
from pyomo_share.solving.methods import METHODS


def order(model, **settings):
    return choose(decompose(model, must_split=False), read_settings(settings))[0]


def sabotage(monkeypatch, *names):
    def stall(session, start, warm):
        session.count_round(session.method.name)
        raise Stop(Outcome.STALLED, f"{session.method.name} is stuck.")

    for name in names:
        monkeypatch.setitem(METHODS, name, replace(METHODS[name], run=stall, retries_as_modelled=False))


def test_a_small_model_is_solved_whole():
    model = wishes()
    share = optimum(model, method="auto")
    assert (share.method, set(share.history["step"])) == ("auto", {"monolithic"})
    assert "chose monolithic" in share.message
    assert (share.objective, model.dual[model.limit]) == approx((28, -8), rel=1e-5)


def test_a_model_that_shares_nothing():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x)
    assert optimum(m, method="auto").objective == approx(1)


def test_a_fleet_goes_to_interior_point():
    assert order(plant([0] * 20, dt=16))[0] == "interior_point"
    assert order(plant([0] * 3, dt=16))[0] == "monolithic"


def test_integers_go_to_column_generation():
    model = wishes(capacity=6.5)
    for x in model.x.values():
        x.domain, x.bounds = pyo.Integers, (-5, 10)
    share = solve(model, method="auto").share
    assert "chose column_generation" in share.message
    assert values(model) == approx([-1, 2, 5])


def test_workers_and_block_solver_are_respected():
    assert order(wishes(), block_solver="highs") == ["monolithic", "admm"]
    assert order(wishes(), block_solver="highs", workers=2) == ["admm", "monolithic"]
    share = optimum(wishes(), method="auto", workers=2)
    assert "monolithic" not in set(share.history["step"])
    assert share.objective == approx(28, rel=1e-4)


def test_it_goes_on_when_a_method_fails(monkeypatch):
    sabotage(monkeypatch, "monolithic")
    seen = []
    share = optimum(wishes(), method="auto", callback=lambda progress: seen.append(progress.round))
    assert share.objective == approx(28, rel=1e-4)
    assert "went on with admm" in share.message
    assert list(share.history["step"][:2]) == ["monolithic", "admm"]
    assert list(share.history.index) == list(range(1, share.rounds + 1))
    assert seen[-1] == share.rounds


def test_the_workers_serve_a_second_method(monkeypatch):
    sabotage(monkeypatch, "interior_point")
    share = optimum(wishes(), method="auto", workers=2)
    assert "went on with admm" in share.message
    assert share.objective == approx(28, rel=1e-4)


def test_if_all_fail_the_first_reports(monkeypatch):
    sabotage(monkeypatch, "monolithic", "admm", "interior_point", "aladin")
    share = solve(wishes(), method="auto").share
    assert (share.status, share.rounds) == ("minStepLength", 4)
    assert share.message.startswith("monolithic is stuck")


@pytest.mark.parametrize(("anytime", "status"), [(False, "maxIterations"), (True, "feasible")])
def test_the_round_limit_is_for_all_attempts(monkeypatch, anytime, status):
    sabotage(monkeypatch, "monolithic")
    share = solve(wishes(), method="auto", max_rounds=3, anytime=anytime).share
    assert share.status == status
    assert [step for step in share.history["step"] if step != "budgets"] == ["monolithic", "admm", "admm"]


def test_a_verdict_on_the_model_stands():
    model = wishes()
    model.x.setlb(3)
    share = solve(model, method="auto").share
    assert share.status == "infeasible"
    assert "went on" not in share.message
