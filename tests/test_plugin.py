"""What Pyomo's users expect of any solver."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pytest import approx
from support import METHODS, objective, optimum, solve, values, wishes

import pyomo_share as ps


def test_availability_and_version():
    with pyo.SolverFactory("dual_share") as solver:
        assert solver.available()
        assert ".".join(map(str, solver.version())) == ps.__version__


def test_every_route_for_settings_and_their_rank():
    solver = pyo.SolverFactory("dual_share", method="aladin")
    assert solver.solve(wishes()).share.method == "aladin"
    solver.options["method"] = "monolithic"
    assert solver.solve(wishes(), options={"method": "admm"}).share.method == "admm"
    assert solver.solve(wishes(), options={"method": "admm"}, method="aladin").share.method == "aladin"
    assert solver.solve(wishes(), options_string="method=admm max_rounds=1").share.status == "maxIterations"
    assert solver.solve(wishes()).share.method == "monolithic"
    assert (
        pyo.SolverFactory("dual_share", options={"method": "aladin"}).solve(wishes()).share.method == "aladin"
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methd": "admm"}, "Did you mean 'method'"),
        ({"method": "newton"}, "method must be one of 'subgradient'"),
        ({"tol": 0}, "tol must be a number above 0"),
        ({"tol": float("nan")}, "tol must be"),
        ({"max_rounds": 2.5}, "max_rounds must be a whole number"),
        ({"gap": -0.1}, "gap must be a fraction"),
        ({"allow": [1]}, "allow must be a list of names"),
        ({"given": ["method"]}, "Unknown setting 'given'"),
        ({"workers": True}, "workers must be"),
        ({"check": "maybe"}, "check must be True or False"),
        ({"client": "somewhere"}, "client must be a dask"),
        ({"options": "method"}, "name=value"),
        ({"block_solver": "highs", "method": "aladin"}, "needs derivatives"),
        ({"block_solver": "highs", "backend": "shooting"}, "cannot integrate"),
        ({"logfile": "no/such/folder/log"}, "logfile cannot be written"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ps.ShareError, match=message):
        solve(wishes(), **settings)


@pytest.mark.parametrize("labels", [False, True])
def test_loading_later(labels):
    m = wishes()
    results = solve(m, load_solutions=False, symbolic_solver_labels=labels)
    assert (values(m), len(m.dual)) == ([None] * 3, 0)
    assert ("x[0]" in results.solution(0).variable) == labels
    m.solutions.load_from(results)
    assert (objective(m), m.dual[m.limit]) == approx((28, -8), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_it_prints_nothing_unless_asked(method, capfd):
    optimum(wishes(), method=method, progress=True, check=True)
    assert capfd.readouterr() == ("", "")


def test_tee_and_logfile(capfd, tmp_path):
    share = optimum(wishes(), tee=True, logfile=tmp_path / "log")
    lines = capfd.readouterr().out.splitlines()
    assert lines == (tmp_path / "log").read_text().splitlines()
    assert lines[1] == "3 sub-systems: x[0], x[1], x[2]"
    assert lines[2].startswith("1 shared row") and lines[2].endswith(": limit")
    table = lines[4:-2]
    assert (len(table), len(set(map(len, table)))) == (share.rounds + 1, 1)
    assert lines[-2].startswith("optimal")


def test_progress_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("pyomo_share.results.log._REDRAW_SECONDS", 0)
    optimum(wishes(), progress=True)
    shown = capsys.readouterr().err
    assert "admm: round 2" in shown
    assert "\n" not in shown


def test_the_callback_sees_every_round():
    seen = []
    share = optimum(wishes(), callback=seen.append)
    assert [progress.round for progress in seen] == list(range(1, share.rounds + 1))
    assert seen[-1].prices == {"limit": approx(8, rel=1e-4)}


def test_a_fault_in_the_callback_reaches_the_caller():
    m = wishes()
    with pytest.raises(ZeroDivisionError):
        solve(m, callback=lambda progress: 1 / 0)
    assert values(m) == [None] * 3


def test_results_can_be_written(tmp_path):
    solve(wishes()).write(filename=str(tmp_path / "results.json"), format="json")
    assert (
        json.loads((tmp_path / "results.json").read_text())["Solver"][0]["Termination condition"] == "optimal"
    )


def test_the_pyomo_command(tmp_path):
    shutil.copytree(Path(__file__).parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "model.py").write_text("import support\nmodel = support.wishes()\n")
    command = [shutil.which("pyomo", path=Path(sys.executable).parent), "solve", "--solver=dual_share"]
    command += [
        "--solver-options=method=aladin tol=1e-7",
        "--results-format=json",
        "--stream-solver",
        "model.py",
    ]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "aladin, simultaneous backend, tol 1e-07" in printed
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Variable"]["x[2]"]["Value"] == approx(5)
    assert solution["Objective"]["cost"]["Value"] == approx(28)


def test_get_solver_of_idaes():
    from idaes.core.solvers import get_solver

    share = get_solver("dual_share", options={"method": "aladin"}).solve(wishes()).share
    assert (share.method, share.objective) == ("aladin", approx(28, rel=1e-4))
