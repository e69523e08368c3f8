"""One solver used again, warm starts and checkpoints."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from pytest import approx
from reactors import plant
from site_models import mixed_site
from support import METHODS, REACTORS, objective, optimum, solve, values, wishes

import pyomo_share as ps
from pyomo_share.backends.nlp import Nlp

HERE = Path(__file__).parent


@pytest.mark.parametrize("warmstart", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_no_change_to_the_model_is_missed(method, warmstart):
    m, solver = wishes(), pyo.SolverFactory("dual_share", method=method, warmstart=warmstart)
    m.least = pyo.Param(initialize=-9, mutable=True)
    m.cap = pyo.Constraint(expr=m.x[2] <= 4.25)
    m.cap.deactivate()
    changes = [
        (lambda: None, [-1, 2, 5]),
        (lambda: m.capacity.set_value(9.5), [1, 3, 5.5]),
        (lambda: m.wish[0].set_value(6.5), [2.5, 2, 5]),
        (m.cap.activate, [3, 2.25, 4.25]),
        (lambda: m.x[1].setlb(m.least), [3, 2.25, 4.25]),
        (lambda: m.least.set_value(3), [2.25, 3, 4.25]),
        (lambda: m.x[0].fix(1), [1, 4, 4.25]),
        (lambda: m.x[0].fix(2), [2, 3.25, 4.25]),
        (lambda: m.cap.set_value(m.x[2] ** 2 <= 1), [2, 4, 1]),
        (m.x[0].unfix, [6.5 - 4 / 3, 4 - 2 / 3, 1]),
    ]
    for change, expected in changes:
        change()
        pyo.assert_optimal_termination(solver.solve(m))
        assert [x.value for x in m.x.values()] == approx(expected, abs=1e-3)


@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
def test_nothing_is_compiled_again_for_new_data_or_horizons(backend, monkeypatch):
    m, solver = (
        plant((0, 1), dt=8, free=True),
        pyo.SolverFactory("dual_share", method="aladin", backend=backend),
    )
    first = solver.solve(m).share
    assert len(first.final_time_history.drop_duplicates()) > 1
    m.capacity = 0.04
    monkeypatch.setattr(Nlp, "__init__", None)
    assert solver.solve(m).share.objective > first.objective


@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("loaded", [True, False])
def test_a_warm_start_takes_fewer_rounds(method, loaded):
    m, solver = plant((0, 1, 1), dt=8), pyo.SolverFactory("dual_share", method=method)
    solver.solve(m, load_solutions=loaded)
    m.capacity = 0.051
    warm, cold = solver.solve(m, warmstart=True).share, optimum(plant((0, 1, 1), 8, 0.051), method=method)
    assert warm.objective == approx(cold.objective, rel=1e-5)
    assert warm.rounds < cold.rounds


def test_a_warm_start_from_another_model_does_no_harm():
    solver = pyo.SolverFactory("dual_share", warmstart=True)
    solver.solve(discretize(tanks(), dt=1))
    assert solver.solve(wishes()).share.objective == approx(28, rel=1e-4)


KILLED = """
import os, sys
sys.path.append({examples!r})
import pyomo.environ as pyo
from reactors import plant

die = lambda progress: progress.round == {last} and os._exit(9)
pyo.SolverFactory("dual_share").solve(plant({starts}, {dt}), checkpoint={path!r}, callback=die)
"""


def test_resuming_after_a_kill(tmp_path):
    case, path = REACTORS["fixed"][19], tmp_path / "state.json"
    cold = optimum(plant(case["starts"], case["dt"])).rounds
    script = KILLED.format(examples=str(HERE.parent / "examples"), last=cold - 3, path=str(path), **case)
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    share = optimum(plant(case["starts"], case["dt"]), checkpoint=path)
    assert share.objective == approx(case["objective"], rel=1e-4)
    assert share.rounds < cold
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("method", METHODS)
def test_resuming_under_every_method_with_free_times(method, tmp_path):
    def model():
        return discretize(
            tanks(running_cost=lambda b, t: (b.u[t] - 2) ** 2, until=lambda b, t: b.x[t] >= 5), dt=1
        )

    assert solve(model(), method=method, checkpoint=tmp_path / "c", callback=lambda p: True).share.rounds == 1
    m, reference = model(), optimum(model(), method=method)
    for _ in range(2):  # the second time, from the end and on a model that holds the answer
        assert optimum(m, method=method, checkpoint=tmp_path / "c").final_times == reference.final_times
        assert objective(m) == approx(reference.objective, rel=1e-4)


def test_a_checkpoint_of_format_1_opens(tmp_path):
    path = shutil.copy(HERE / "data" / "checkpoint_1.json", tmp_path)
    share = optimum(wishes(), checkpoint=path)
    assert (share.rounds, share.objective) == (1, approx(28, rel=1e-4))


def test_a_checkpoint_with_the_finer_subsystems_of_the_first_release_resumes(tmp_path):
    """That release wrote it at the optimum, for twelve sub-systems, of which six are left."""
    path = Path(shutil.copy(HERE / "data" / "checkpoint_1_fine.json", tmp_path))
    other = mixed_site()
    other.plant[1].costing.set_value(other.plant[1].vessel_cost == 6)
    with pytest.raises(ps.ShareError, match="other data"):
        solve(other, checkpoint=path)
    for _ in range(2):  # the second time from what the first has saved
        share = optimum(mixed_site(), checkpoint=path)
        assert (len(share.subsystems), share.objective) == (6, approx(43, rel=1e-4))
        assert share.final_time_history.iloc[0].to_dict() == {"tank[2]": 2, "tank[3]": 3}
        assert share.history.iloc[0][["feasibility", "stationarity"]].max() < 1e-3


def test_a_save_that_fails_warns_once_and_the_next_is_tried(tmp_path, monkeypatch):
    path, replace, failures = tmp_path / "state.json", os.replace, iter(range(2))

    def busy_at_first(source, target):
        if next(failures, None) is not None:
            raise PermissionError("The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy_at_first)
    with pytest.warns(ps.ShareWarning, match=r"state\.json could not be saved.*another process") as caught:
        assert optimum(wishes(), checkpoint=path).objective == approx(28, rel=1e-4)
    assert (len(caught), list(tmp_path.iterdir())) == (1, [path])


@pytest.mark.skipif(os.name != "posix", reason="modes and links")
def test_a_checkpoint_respects_the_umask_its_own_mode_and_links(tmp_path):
    target, link, umask = tmp_path / "target", tmp_path / "link", os.umask(0o027)
    link.symlink_to(target)
    try:
        solve(wishes(), checkpoint=link, max_rounds=1)
    finally:
        os.umask(umask)
    assert target.stat().st_mode & 0o777 == 0o640
    target.chmod(0o604)
    optimum(wishes(), checkpoint=link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o604
    assert json.loads(target.read_text())["content"]["state"]["price"] == approx([8], rel=1e-3)


def with_version(text, version):
    return json.dumps(json.loads(text) | {"version": version})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: "[1, 2]", "is damaged"),
        (lambda text: text.replace('"price": [', '"price": [1'), "is damaged"),
        (lambda text: '{"format": "notes"}', "not one of ours"),
        (lambda text: with_version(text, 99), "version 99"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_left_alone(spoil, message, tmp_path):
    path, m = tmp_path / "state.json", wishes()
    path.write_text(text := spoil((HERE / "data" / "checkpoint_1.json").read_text()))
    with pytest.raises(ps.ShareError, match=f"state.json .*{message}"):
        solve(m, checkpoint=path)
    assert (path.read_text(), values(m)) == (text, [None] * 3)


@pytest.mark.parametrize(
    "change", [lambda m: m.x[0].fix(0), lambda m: m.wish[1].set_value(5), lambda m: m.capacity.set_value(7)]
)
def test_the_checkpoint_of_another_model_is_refused(change, tmp_path):
    path, m = shutil.copy(HERE / "data" / "checkpoint_1.json", tmp_path), wishes()
    change(m)
    with pytest.raises(ps.ShareError, match="another model"):
        solve(m, checkpoint=path)


def test_a_checkpoint_that_cannot_be_written(tmp_path):
    with pytest.raises(ps.ShareError, match="cannot be written"):
        solve(wishes(), checkpoint=tmp_path / "missing" / "state.json")
