"""Each example, checked against the monolithic solve."""

import importlib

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
    for share in plans:
        assert_checked(share)
    assert charged == approx({name: wanted for name, (*_, wanted) in vehicles.VEHICLES.items()}, rel=1e-4)


@pytest.mark.parametrize("name", ["chemical_site", "flowsheet"])
def test_static_site_and_flowsheet(name):
    assert_checked(importlib.import_module(name).main())
