"""Each example, checked against the monolithic solve."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import reactors
import vehicles
from pytest import approx
from support import REACTORS


def assert_checked(share):
    assert (share.status, share.check.monolithic_status) == ("optimal", "optimal")
    assert share.check.objective_gap < 1e-4


def test_reactors(capsys, tmp_path):
    share = reactors.main(["--plots", str(tmp_path)])
    assert_checked(share)
    assert share.objective == approx(REACTORS["fixed"][6]["objective"], rel=1e-4)
    assert "reactor[2]" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_reactors_with_flags():
    assert_checked(
        reactors.main(["--starts", "0", "3", "--method", "aladin", "--backend", "shooting", "--free"])
    )


def test_vehicles():
    plans, charged = vehicles.main()
    assert {share.status for share in plans} == {"optimal", "feasible"}
    for share in plans:
        headroom = share.prices["time"].map(vehicles.headroom)
        assert (share.usage.sum(axis=1) <= headroom + 1e-3).all()
        if share.status == "optimal":
            assert_checked(share)
    assert charged == approx({name: wanted for name, (*_, wanted) in vehicles.VEHICLES.items()}, rel=1e-4)


@pytest.mark.parametrize("name", ["chemical_site", "flowsheet"])
def test_static_site_and_flowsheet(name):
    assert_checked(importlib.import_module(name).main())


def test_the_benchmark_suite_solves_a_model_as_highs_does():
    script = Path(reactors.__file__).parent / "benchmarks" / "suite.py"
    command = [sys.executable, script, "--models", "small network", "--solvers", "HiGHS", "admm"]
    row = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    highs, admm = (cell.strip() for cell in row.split("|")[-3:-1])
    assert float(highs) >= 0
    assert admm.endswith(")")  # its rounds, which are given only with the same objective
