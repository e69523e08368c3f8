"""What is refused before the first round, on both sides and by name."""

import json
import shutil
import stat
import sys
from functools import partial
from pathlib import Path

import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from owner_support import PATIENCE, coordinator, edited, owners, wisher  # noqa: F401
from pyomo.dae import ContinuousSet

import pyomo_share as ps
from pyomo_share.decompose.decomposition import decompose
from pyomo_share.owners.coordinator import reachable
from pyomo_share.owners.invitation import Invitation
from pyomo_share.owners.pool import pool
from pyomo_share.owners.progress import ProgressFile
from pyomo_share.owners.protocol import VERSION, Hello, Member
from pyomo_share.owners.rows import describe_rows, has_ambiguous_sign

# ruff: noqa: F811
DATA = Path(__file__).parent / "data"


def at_least(m, brings):
    return m.hidden_x >= brings


def balance(m, _):
    m.hidden_y = pyo.Var(bounds=(0, 1))
    return m.hidden_x == m.hidden_y


def water(dt=1, spans=((0, 4),)):
    return discretize(tanks(spans, capacity=0), dt=dt)


@pytest.mark.parametrize(
    ("north", "settings", "operator_hears", "north_hears"),
    [
        (partial(wisher, 1, 3, name="staem"), {}, "north has staem.*Is it steam", "staem"),
        (partial(wisher, 1, 3, row=at_least), {}, "steam.*opposite.*north writes >=", "steam.*opposite"),
        (partial(wisher, 1, 3, row=balance), {}, "north.*ambiguous: steam", "ambiguous.*steam"),
        (partial(wisher, 1, 3, domain=pyo.Integers), {}, "north has integer", "integer.*hidden_x"),
        (partial(wisher, 1, 3, bounds=(2, 1)), {}, "north cannot take part", "hidden_x"),
        (
            None,
            {"allow": ["subgradient"]},
            "north does not allow method='admm'.*reveal its use",
            "does not allow",
        ),
        (None, {"allow": ["monolithic"]}, "north cannot take part", "allow must list"),
        (None, {"version": 2}, "north speaks another protocol version", "version 2"),
    ],
)
def test_both_sides_refuse(north, settings, operator_hears, north_hears, owners):
    with coordinator(owners.folder, ["north", "south"]) as site:
        if "version" in settings:
            settings = {"invitation": edited(owners.folder / "north.json", **settings)}
        owners.start("north", north, **settings)
        owners.start("south")
        with pytest.raises(ps.ShareError, match=operator_hears) as refusal:
            site.solve(timelimit=PATIENCE, callback=pytest.fail)
        errors = owners.results()
    assert "hidden" not in str(refusal.value)
    with pytest.raises(ps.ShareError, match=north_hears):
        raise errors["north"]
    assert isinstance(errors["south"], ps.ShareError)
    assert not any(word in str(errors["south"]) for word in ("north", "staem", "hidden"))


def pooled(limits=None, **models):
    hellos = {}
    for owner, model in models.items():
        decomposition = decompose(model, pooled=True)
        members = [Member(part.shared_rows.tolist(), 0) for part in decomposition.parts]
        hellos[owner] = Hello(VERSION, "", [], describe_rows(model, decomposition), members)
    return pool(hellos, limits or {}).market


def indexed(index, brings=0):
    m = pyo.ConcreteModel()
    m.index_of_rows = index if isinstance(index, ContinuousSet) else pyo.Set(initialize=index)
    m.x = pyo.Var(m.index_of_rows)
    m.water = pyo.Constraint(m.index_of_rows, rule=lambda m, *k: m.x[k] <= brings)
    ps.share(m.water)
    return m


def varying_draw():
    m = tanks([(0, 4)], capacity=0)
    m.water.draw(m.tank[0].x)
    return discretize(m, dt=1)


@pytest.mark.parametrize(
    ("north", "south"),
    [
        (water, partial(water, 2)),
        (water, partial(water, 1, [(0.5, 2.5)])),
        (partial(water, 1, [(1, 2)]), partial(water, 2, [(0, 2)])),
        (water, varying_draw),
        (water, partial(indexed, [1, 1.5, 2])),
        (partial(indexed, range(7)), partial(indexed, range(0, 7, 2))),
        (lambda: indexed(ContinuousSet(initialize=[0, 1, 4])), lambda: indexed(ContinuousSet(bounds=(0, 4)))),
    ],
)
def test_time_grids_that_do_not_match(north, south):
    with pytest.raises(ps.ShareError, match=r"time grids of (north and south|south and north) for water"):
        pooled({"water": 1}, north=north(), south=south())


def test_owners_may_start_apart_pause_and_use_different_members():
    market = pooled(north=water(1, [(3, 4), (0, 1)]), south=water(1, [(1, 5)]))
    assert market.users.tolist() == [1, 1, 1, 2, 1]
    assert pooled(north=indexed([1, 2, 7]), south=indexed([1, 7])).users.tolist() == [2, 1, 2]
    assert pooled(north=indexed([0.3]), south=indexed([3 * 0.1])).row_count == 1


def test_a_limit_goes_by_row_constraint_or_resource():
    assert pooled({"water.limit": lambda t: t}, north=water(2)).upper.tolist() == [1, 3]
    limits = {"water": lambda level, k: k, "water[hp,2]": 9}
    assert pooled(limits, north=indexed([("hp", 1), ("hp", 2)], brings=10)).upper.tolist() == [11, 19]


def test_a_name_stands_for_the_members_that_were_picked():
    north = indexed([("hp", 1), ("hp", 2), ("lp", 1), ("lp", 2)])
    ps.share(north.water["hp", :], name="water")
    ps.share(north.water["lp", 1], name="first")
    ps.share(north.water["lp", 2], name="second")
    market = pooled({"first": 0, "second": 0}, north=north, south=indexed([1, 2]))
    assert dict(zip(market.row_names, market.users, strict=True)) == {
        "water[1]": 2,
        "water[2]": 2,
        "first": 1,
        "second": 1,
    }


@pytest.mark.parametrize(
    ("limits", "said"),
    [
        ({}, r"Only north has water\[HP\].*Only south has water\[hp\]"),
        ({"water": 1, "watre": 1}, "limit for watre, which no owner shares"),
        ({"water": lambda: 1}, r"limits\['water'\]\('lp'\) failed"),
        ({"water": lambda level: None}, "gave None"),
    ],
)
def test_names_and_limits_that_do_not_match(limits, said):
    with pytest.raises(ps.ShareError, match=said):
        pooled(limits, north=indexed(["lp", "HP"]), south=indexed(["lp", "hp"]))


def test_a_row_that_nobody_can_change_must_hold():
    north = indexed([1, 2])
    north.x[2].fix(3)
    assert pooled({"water": 3}, north=north).row_names == ["water[1]"]
    with pytest.raises(ps.ShareError, match=r"infeasible.*water\[2\]"):
        pooled({"water": 2}, north=north)


def test_two_rows_of_one_name():
    m = wisher(1, 3)
    m.other = pyo.Constraint(expr=2 * m.hidden_x <= 0)
    ps.share(m.other, name="steam")
    with pytest.raises(ps.ShareError, match="hidden_row, other all go by the name steam"):
        pooled(north=m)


def test_which_equalities_are_ambiguous():
    m = pyo.ConcreteModel()
    m.use, m.supply, m.given = pyo.Var(), pyo.Var(), pyo.Var(initialize=1)
    m.given.fix()
    m.rows = pyo.ConstraintList()
    for row in (
        m.use == m.supply,
        m.given == m.use,
        m.use - m.supply == 0,
        m.use == m.given,
        m.use <= m.supply,
    ):
        m.rows.add(row)
    assert list(map(has_ambiguous_sign, m.rows.values())) == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"owners": "north"}, "list of names"),
        ({"owners": []}, "list of names"),
        ({"owners": ["../north"]}, "cannot be called"),
        ({"owners": ["north", "North"]}, "same name"),
        ({"limits": {"steam": "6"}}, "limit of steam"),
        ({"limits": [6]}, "dict"),
        ({"address": "127.0.0.1"}, "host and a port"),
        ({"address": "127.0.0.1:70000"}, "host and a port"),
    ],
)
def test_bad_arguments(arguments, said, tmp_path):
    with pytest.raises(ps.ShareError, match=said):
        ps.Coordinator(tmp_path, **{"owners": ["north"]} | arguments)


def test_bad_use_of_a_coordinator(tmp_path):
    with pytest.raises(ps.ShareError, match="not listening"):
        coordinator(tmp_path).solve()
    with coordinator(tmp_path) as site:
        wrong = {
            "method": "monolithic",
            "check": True,
            "workers": 2,
            "final_times": "search",
            "checkpoint": "x",
        }
        for name, value in wrong.items():
            with pytest.raises(ps.ShareError, match=name):
                site.solve(**{name: value})
        with (
            pytest.raises(ps.ShareError, match="cannot listen"),
            ps.Coordinator(tmp_path, ["x"], {}, site.address),
        ):
            pass


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(ps.ShareError, match=r"cryptography.*pyomo_share\[owners\]"), coordinator(tmp_path):
        pass


def test_invitations_outlast_a_restart_and_a_deleted_one_is_replaced(tmp_path):
    def invitations():
        with coordinator(tmp_path / "site"):
            return {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("site/*.json")}

    first = invitations()
    assert list(first["north"]) == ["version", "address", "certificate", "owner", "secret"]
    assert len({invitation["secret"] for invitation in first.values()}) == 3
    assert "PRIVATE" not in str(first)
    (tmp_path / "site" / "north.json").unlink()
    second = invitations()
    assert [name for name in first if first[name]["secret"] != second[name]["secret"]] == ["north"]
    assert second["north"]["certificate"] == first["north"]["certificate"]
    if sys.platform != "win32":
        assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("site/*")} == {0o600}


def test_the_address_is_loopback_unless_given(tmp_path):
    assert ps.Coordinator(tmp_path, ["north"]).address == "127.0.0.1:8470"
    assert reachable("0.0.0.0") != "0.0.0.0"
    with ps.Coordinator(tmp_path, ["north"], address="127.0.0.1:0", public_address="site.invalid:443"):
        assert Invitation.read(tmp_path / "north.json").address == "site.invalid:443"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_invitation_of_version_1_is_read_however_it_was_saved(encoding, tmp_path):
    path = tmp_path / "north.json"
    path.write_text((DATA / "invitation_1.json").read_text(), encoding, newline="\r\n")
    invitation = Invitation.read(path)
    assert (invitation.version, invitation.owner, invitation.address) == (1, "north", "127.0.0.1:8470")
    assert invitation.secret == "not-a-secret" and invitation.secret not in repr(invitation)
    assert sys.platform == "win32" or not path.stat().st_mode & 0o077


@pytest.mark.parametrize(
    "change", [{"certificate": "x"}, {"certificate": ""}, {"address": 5}, {"secret": "a\nb"}, {"owner": None}]
)
def test_a_damaged_invitation(change, tmp_path):
    path = edited(shutil.copy(DATA / "invitation_1.json", tmp_path), **change)
    with pytest.raises(ps.ShareError, match="damaged"):
        pyo.SolverFactory("dual_share").solve(wisher(1, 3), join=path, timelimit=0)


def test_progress_that_is_damaged_or_newer(tmp_path):
    saved, path = (DATA / "progress_1.json").read_text(), tmp_path / "coordinator.progress"
    for damaged in saved[:50], saved.replace("[2,0]", "[3,0]"), saved.replace("[8.0]", "[]"):
        path.write_text(damaged)
        with pytest.warns(ps.ShareWarning, match="damaged"):
            assert ProgressFile(tmp_path).read(True).iterate is None
    path.write_text(saved.replace('"version":1', '"version":2'))
    with pytest.raises(ps.ShareError, match="version 2"):
        ProgressFile(tmp_path).read(True)
