"""Separate owners reach the optimum of the whole, and come through kills and dropped connections."""

import csv
import json
import pickle
import shutil
from contextlib import closing
from functools import partial
from pathlib import Path

import pyomo.environ as pyo
import pytest
import reactors
import three_owners
from dynamic_models import discretize, tanks
from owner_support import (
    EVERY_METHOD,
    PATIENCE,
    PROCESSES,
    SHARES,
    WISHES,
    Process,
    Relay,
    assert_wishes_met,
    coordinate_until_killed,
    coordinator,
    edited,
    owners,  # noqa: F401
    wisher,
)
from pytest import approx
from support import REACTORS, optimum

import pyomo_share as ps
from pyomo_share.owners import command

# ruff: noqa: F811
DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_each_method_finds_the_optimum_of_the_whole(method, owners):
    with coordinator(owners.folder) as site:
        owners.start_all(allow=[method])
        share = site.solve(method=method, timelimit=PATIENCE)
    assert_wishes_met(share, results := owners.results())
    assert share.objective is None
    assert share.usage.loc["steam"].to_dict() == approx(SHARES, abs=1e-3)
    assert pickle.loads(pickle.dumps(share)).bills.to_dict() == approx(
        {n: 8 * x for n, x in SHARES.items()}, 1e-3
    )
    for name, (weight, wish) in WISHES.items():
        own = results[name].share
        assert (own.status, own.method, own.rounds) == ("optimal", method, share.rounds)
        assert own.objective == approx(weight * (SHARES[name] - wish) ** 2, rel=1e-3)
        assert own.bills.sum() == approx(share.bills[name])
        assert own.prices["binding"].all()
        assert results[name].duals == approx({"hidden_row": -8}, rel=1e-3)


def test_limits_are_added_up_and_the_site_solves_again(owners):
    with coordinator(owners.folder, limits={}) as site:
        for limits, price in ({}, 8), ({"steam": lambda: 3.5}, 4), ({"steam": 10}, 0):
            site.limits = limits
            for name, brings in zip(WISHES, (10, 0, -4), strict=True):
                owners.start(name, partial(wisher, *WISHES[name], brings))
            share = site.solve(timelimit=PATIENCE, warmstart=True)
            assert share.prices.loc["steam", "price"] == approx(price, abs=2e-3)
            assert owners.results()["south"].values["hidden_x"] == approx(4 - price / 4, abs=2e-3)


def two_hours(fixed=None):
    """In each hour it would like 4, and gives 1 to the pool."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.cost = pyo.Objective(expr=-sum((x - 4) ** 2 for x in m.x.values()), sense="maximize")
    m.power = pyo.Constraint([1, 2], rule=lambda m, t: m.x[t] == 1)
    ps.share(m.power)
    if fixed is not None:
        m.x[2].fix(fixed)
    return m


def test_a_fixed_draw_stays_in_the_pool(owners):
    with coordinator(owners.folder, ["north", "south"], {"power": lambda hour: hour}) as site:
        owners.start("north", two_hours)
        owners.start("south", partial(two_hours, fixed=3))
        share = site.solve(timelimit=PATIENCE)
    results = owners.results()
    assert results["north"].values == approx({"x[1]": 1.5, "x[2]": 1}, abs=1e-3)
    assert results["south"].share.prices["price"].to_dict() == approx({"power[1]": 5, "power[2]": 6}, 1e-3)
    assert share.prices["upper"].tolist() == [3, 1]


def two_utilities(order, wishes):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(order)
    m.cost = pyo.Objective(expr=sum((m.x[k] - wish) ** 2 for k, wish in zip("ab", wishes, strict=True)))
    m.tie = pyo.Constraint(expr=m.x["a"] - m.x["b"] <= 1)
    m.utility = pyo.Constraint(order, rule=lambda m, k: m.x[k] <= 0)
    ps.share(m.utility)
    return m


@pytest.mark.parametrize("method", EVERY_METHOD[1:])
def test_owners_may_list_their_rows_in_any_order(method, owners):
    with coordinator(owners.folder, ["north", "south"], {"utility": 4}) as site:
        owners.start("north", partial(two_utilities, ["a", "b"], (3, 7)), allow=[method])
        owners.start("south", partial(two_utilities, ["b", "a"], (9, 5)), allow=[method])
        share = site.solve(method=method, timelimit=PATIENCE)
    # South's tie binds: with its a = b + 1, the total cost is least at b = 2.5.
    assert share.usage["south"].to_dict() == approx({"utility[a]": 3.5, "utility[b]": 2.5}, abs=1e-3)
    assert owners.results()["north"].values == approx({"x[a]": 0.5, "x[b]": 1.5}, abs=1e-3)


def tank_farm(*spans, **declaration):
    return discretize(tanks(spans, capacity=0, **declaration), dt=1)


def test_owners_with_several_sub_systems_workers_and_shooting(owners):
    with coordinator(owners.folder, ["north", "south"], {"water": lambda t: 3 if t < 3 else 1.5}) as site:
        owners.start("north", partial(tank_farm, (2, 5)), backend="shooting")
        owners.start("south", partial(tank_farm, (0, 4), (1, 4)), workers=2)
        share = site.solve(timelimit=PATIENCE)
    # Each tank would like 2, and they get equal shares.
    assert share.prices["time"].tolist() == [1, 2, 3, 4, 5]
    assert share.usage["north"].tolist() == approx([0, 0, 1, 0.5, 1.5], abs=2e-3)
    assert share.usage["south"].tolist() == approx([2, 3, 2, 1, 0], abs=2e-3)
    assert share.prices["price_per_time"].tolist() == approx([0, 1, 2, 3, 1], abs=5e-3)
    assert owners.results()["south"].share.subsystems == ["tank[0]", "tank[1]"]


def filling_tank(target):
    return tank_farm((0, 8), running_cost=lambda b, t: (b.u[t] - 2) ** 2, until=lambda b, t: b.x[t] >= target)


def test_free_final_times(owners):
    with coordinator(owners.folder, ["north", "south"], {"water": 2}) as site:
        owners.start("north", partial(filling_tank, 1.5))
        owners.start("south", partial(filling_tank, 5.5))
        assert site.solve(timelimit=PATIENCE).status == "optimal"
    # Both fill at 1 until the first is done. Then the second has 2.
    assert [r.share.final_times for r in owners.results().values()] == [{"tank[0]": 2}, {"tank[0]": 4}]


def test_a_block_solver(owners):
    import pyomo_pounce  # noqa: F401

    with coordinator(owners.folder) as site:
        owners.start_all(but=["north"])
        owners.start("north", block_solver=pyo.SolverFactory("pounce"))
        assert_wishes_met(site.solve(timelimit=PATIENCE), owners.results())


def test_an_early_stop_loads_plans_only_with_anytime(owners):
    with coordinator(owners.folder) as site:
        owners.start_all()
        assert site.solve(max_rounds=2, timelimit=PATIENCE).status == "maxIterations"
        assert {(r.share.status, r.values["hidden_x"]) for r in owners.results().values()} == {
            ("maxIterations", None)
        }
        owners.start_all()
        assert site.solve(max_rounds=2, anytime=True, timelimit=PATIENCE).status == "feasible"
    results = owners.results().values()
    assert {r.share.status for r in results} == {"feasible"}
    assert sum(r.values["hidden_x"] for r in results) <= 6 + 1e-5


@pytest.mark.parametrize("method", ["admm", "aladin", "interior_point"])
def test_an_owner_is_killed_and_started_again(method, owners, capsys):
    def replace_north(progress):
        if progress.round == 1:
            owners.started["north"].kill()
            owners.start("north", allow=[method])

    with coordinator(owners.folder) as site:
        owners.start_all(allow=[method])
        share = site.solve(method=method, callback=replace_north, tee=True, timelimit=PATIENCE)
    assert_wishes_met(share, owners.results())
    assert "north has joined anew" in capsys.readouterr().out


def test_the_coordinator_is_killed_and_started_again(owners, tmp_path):
    with coordinator(owners.folder):
        pass
    owners.start_all()  # before it listens
    assert Process(coordinate_until_killed, owners.folder, 4).join() != 0
    saved = json.loads((owners.folder / "coordinator.progress").read_text())
    with coordinator(owners.folder) as site:
        assert_wishes_met(site.solve(transcript=tmp_path / "resumed", timelimit=PATIENCE), owners.results())
        owners.start_all()
        site.solve(transcript=tmp_path / "afresh", timelimit=PATIENCE)
    assert first_price(tmp_path / "resumed") == saved["price"] != [0]
    assert first_price(tmp_path / "afresh") == [0]


def first_price(transcript):
    line = next(line for line in transcript.read_text().splitlines() if '"Quote"' in line)
    return json.loads(line)["message"]["requests"][0]["price"]


def test_progress_of_version_1_is_taken_up(owners):
    with coordinator(owners.folder) as site:
        shutil.copy(DATA / "progress_1.json", owners.folder / "coordinator.progress")
        owners.start_all()
        share = site.solve(timelimit=PATIENCE)
    assert_wishes_met(share, owners.results())
    assert share.rounds == 1


def test_a_dropped_connection_costs_no_round(owners):
    with coordinator(owners.folder) as site, closing(Relay(site.address)) as relay:
        owners.start_all()
        undisturbed = site.solve(timelimit=PATIENCE)
        owners.results()
        owners.start_all(but=["north"])
        owners.start("north", invitation=edited(owners.folder / "north.json", address=relay.address))
        share = site.solve(
            callback=lambda p: setattr(relay, "loses_next_reply", p.round in (1, 3)), timelimit=PATIENCE
        )
    assert_wishes_met(share, owners.results())
    assert relay.connections >= 3
    assert share.price_history.equals(undisturbed.price_history)
    assert b"steam" not in relay.heard  # TLS


def test_owners_that_never_come_are_named(tmp_path, capsys):
    with coordinator(tmp_path) as site:
        share = site.solve(timelimit=0.2, tee=True)
    assert (share.status, share.rounds, share.bills.sum()) == ("maxTimeLimit", 0, 0)
    assert "waiting for north, south, east" in share.message
    assert "waiting for north, south, east" in capsys.readouterr().out
    assert "maxTimeLimit" in str(share)


def test_an_owner_that_stays_away_ends_the_run(owners, monkeypatch):
    def kill_north(progress):
        owners.started.pop("north").kill()
        monkeypatch.setattr("pyomo_share.deadline.Deadline.seconds_left", property(lambda _: next(left, 0)))

    left = iter(range(10, 0, -1))  # the time limit comes after ten more looks at the clock
    with coordinator(owners.folder) as site:
        owners.start_all()
        share = site.solve(callback=kill_north, timelimit=PATIENCE)
    assert share.status == "maxTimeLimit" and "waiting for north" in share.message
    for result in owners.results().values():
        assert (result.share.status, result.values["hidden_x"]) == ("maxTimeLimit", None)


def test_an_owner_without_a_coordinator_gives_up_at_its_time_limit(tmp_path):
    with coordinator(tmp_path) as site:
        pass
    model = wisher(1, 3)
    share = pyo.SolverFactory("dual_share").solve(model, join=tmp_path / "north.json", timelimit=0.3).share
    assert (share.status, model.hidden_x.value) == ("maxTimeLimit", None)
    assert site.address in share.message


def impossible():
    m = wisher(1, 3, bounds=(0, 1))
    m.hidden_need = pyo.Constraint(expr=m.hidden_x**2 >= 4)
    return m


@pytest.mark.parametrize("method", ["admm", "interior_point"])
def test_an_infeasible_owner_is_named(method, owners):
    with coordinator(owners.folder) as site:
        owners.start_all(but=["north"], allow=[method])
        owners.start("north", impossible, allow=[method])
        share = site.solve(method=method, timelimit=PATIENCE)
    results = owners.results()
    assert share.status == "infeasible" and "north" in share.message and "hidden" not in share.message
    assert "hidden_need" in results["north"].share.message
    assert "north" not in results["south"].share.message
    assert {(r.share.status, r.values["hidden_x"]) for r in results.values()} == {("infeasible", None)}


def test_a_shortage_is_named(owners):
    with coordinator(owners.folder) as site:
        for name in WISHES:
            owners.start(name, partial(wisher, *WISHES[name], bounds=(3, 9)))
        share = site.solve(timelimit=PATIENCE)
    assert share.status == "infeasible" and "steam" in share.message


def test_the_command_prints_bills_and_keeps_names_as_text(owners, tmp_path, capsys):
    names = dict(zip(["=1+1", "@süd", "east"], WISHES, strict=True))
    with coordinator(owners.folder, names):
        pass
    for name, wish in names.items():
        owners.start(name, partial(wisher, *WISHES[wish], name="-steam"))
    flags = [f"--owner={name}" for name in names] + ["--limit=-steam=6", "--address=127.0.0.1:0"]
    arguments = ["coordinate", str(owners.folder), *flags, "--csv", str(tmp_path / "bills.csv")]
    assert command.main([*arguments, f"--timelimit={PATIENCE}"]) == 0
    assert "@süd" in capsys.readouterr().out.partition("Bills")[2]
    with open(tmp_path / "bills.csv", encoding="utf-8-sig", newline="") as file:
        lines = list(csv.DictReader(file))
    assert {line["row"] for line in lines} == {line["resource"] for line in lines} == {"'-steam"}
    bills = {line["owner"]: float(line["bill"]) for line in lines}
    assert bills == approx({"'=1+1": -8, "'@süd": 16, "east": 40}, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        (["--timelimit", "0"], 1, "waiting for north"),
        (["--tol", "fine"], 2, "tol"),
        (["--limit", "feed=nan"], 2, "feed"),
        (["--limit", "feed=1", "--limit", "feed=2"], 2, "same name"),
        (["--csv", "nowhere/bills.csv"], 2, "cannot be written"),
    ],
)
def test_the_command_says_what_went_wrong(flags, status, said, tmp_path, capsys):
    assert (
        command.main(["coordinate", str(tmp_path), "--owner=north", "--address=127.0.0.1:0", *flags])
        == status
    )
    assert said in "".join(capsys.readouterr())


def test_the_example(monkeypatch):
    monkeypatch.setattr(three_owners, "PROCESSES", PROCESSES)
    share, objectives = three_owners.main([])
    assert sum(objectives.values()) == approx(REACTORS["fixed"][6]["objective"], rel=1e-4)
    assert share.rounds <= 1.25 * optimum(reactors.plant([0, 1, 2])).rounds
