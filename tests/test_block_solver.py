"""The user's own solver, for real: an executable with IPOPT's interface, and HiGHS."""

import math
import os
import shutil
import subprocess
from pathlib import Path

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.contrib.appsi.solvers import Highs
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverResults
from pyomo_pounce.v2 import LegacyPounceSolver, Pounce
from pytest import approx
from reactors import plant
from scipy.optimize import minimize
from support import REACTORS, assert_kkt, objective, optimum, random_convex, solve, values, wishes, with_duals

import pyomo_share as ps


def has_ipopt():
    import idaes  # noqa: F401

    return pyo.SolverFactory("ipopt").available(exception_flag=False)


@pytest.mark.parametrize("method", ["subgradient", "admm", "monolithic"])
@pytest.mark.parametrize("name", ["pounce", "highs", "ipopt"])
def test_quadratic_costs(name, method):
    if name == "ipopt" and not has_ipopt():
        pytest.skip("there is no ipopt executable")
    m = wishes()
    m.cap = pyo.Constraint(expr=m.x[2] <= 4.25)  # then x = (-0.5, 2.25, 4.25), at a price of 7
    optimum(m, method=method, block_solver=name)
    assert (objective(m), m.dual[m.limit], m.dual[m.cap]) == approx((30.625, -7, -7), rel=1e-4)


@pytest.mark.parametrize("method", ["admm", "monolithic"])
@pytest.mark.parametrize("linear", [False, True])
def test_highs_on_blocks(method, linear):
    m = random_convex(3, linear)
    optimum(m, method=method, block_solver="highs")
    assert_kkt(m)


@pytest.mark.parametrize("method", ["admm", "monolithic"])
def test_reactors(method):
    case = REACTORS["fixed"][22]
    m = plant(case["starts"], case["dt"])
    optimum(m, method=method, block_solver="pounce")
    assert objective(m) == approx(case["objective"], rel=1e-4)


def test_an_instance_keeps_its_options():
    solver = pyo.SolverFactory("pounce", options={"max_iter": 0})
    assert solve(wishes(), block_solver=solver).share.status == "solverFailure"
    solver.options["max_iter"] = 100
    assert optimum(wishes(), block_solver=solver).objective == approx(28, rel=1e-4)
    assert dict(solver.options)["max_iter"] == 100


@pytest.mark.parametrize("name", ["pounce", "highs"])
def test_in_worker_processes(name):
    assert optimum(wishes(), block_solver=name, workers=2).objective == approx(28, rel=1e-4)


@pytest.mark.parametrize("name", ["pounce", "highs"])
def test_an_infeasible_subsystem_is_named(name):
    m = wishes()
    m.x[1].setlb(2)
    m.impossible = pyo.Constraint(expr=m.x[1] <= 1)
    share = solve(m, block_solver=name).share
    assert (share.status, "x[1]" in share.message) == ("infeasible", True)


def test_a_solver_that_cannot_take_the_model():
    with pytest.raises(ps.ShareError, match="block_solver cannot take this model"):
        solve(plant((0, 0), dt=16), block_solver="highs")


def test_missing_solvers():
    with pytest.raises(ps.ShareError, match="'no_such' is not available"):
        solve(wishes(), block_solver="no_such")
    if not has_ipopt():
        with pytest.raises(ps.ShareError, match="idaes get-extensions"):
            solve(wishes(), block_solver="ipopt")


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError])
def test_nothing_outlives_a_solver_that_raises(fault):
    class Broken:
        def available(self, exception_flag):
            return True

        def solve(self, model, **_):
            raise fault

    m = wishes()
    before = [c.name for c in m.component_objects()], values(m), m.cost.active
    if fault is KeyboardInterrupt:
        assert solve(m, block_solver=Broken()).share.status == "userInterrupt"
    else:
        with pytest.raises(fault):
            solve(m, block_solver=Broken())
    assert ([c.name for c in m.component_objects()], values(m), m.cost.active) == before


class Bfgs:
    """A solver without constraints. It evaluates in Python, and so can call an ExternalFunction."""

    def available(self, exception_flag):
        return True

    def solve(self, model, **_):
        free = [x for x in model.component_data_objects(pyo.Var) if not x.fixed]

        def cost(point):
            for x, number in zip(free, point, strict=True):
                x.set_value(float(number), skip_validation=True)
            return objective(model)

        cost(minimize(cost, [x.value for x in free], method="BFGS", jac="3-point", tol=1e-10).x)
        results = SolverResults()
        results.solver.termination_condition = pyo.TerminationCondition.optimal
        return results


def test_an_external_function():
    m = wishes()
    m.square = pyo.ExternalFunction(lambda x: math.pow(x, 2))
    m.cost.set_value(sum(2**i * m.square(m.x[i] - m.wish[i]) for i in range(3)))
    optimum(m, block_solver=Bfgs())
    assert (objective(m), m.dual[m.limit]) == approx((28, -8), rel=1e-4)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("settings", [{"method": "admm"}, {"method": "monolithic"}, {"workers": 2}])
def test_an_external_function_in_a_library(settings, tmp_path):
    source = Path(__file__).parent / "data" / "square.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", tmp_path / "square.so", source], check=True)
    m = wishes()
    m.square = pyo.ExternalFunction(library=str(tmp_path / "square.so"), function="square")
    m.cost.set_value(sum(2**i * m.square(m.x[i] - m.wish[i]) for i in range(3)))
    optimum(m, block_solver="pounce", **settings)
    assert (objective(m), m.dual[m.limit]) == approx((28, -8), rel=1e-4)


def with_presolvable_rows():
    """Minimise the sum of i (y - 9)^2 with y = 2 x + 1 and x1 + x2 <= 5: y = (5, 7), at a price of 16."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 20), initialize=1)
    m.y = pyo.Var([1, 2], initialize=1)
    m.link = pyo.Constraint([1, 2], rule=lambda m, i: m.y[i] == 2 * m.x[i] + 1)
    m.cost = pyo.Objective(expr=sum(i * (m.y[i] - 9) ** 2 for i in m.x))
    m.limit = pyo.Constraint(expr=m.x[1] + m.x[2] <= 5)
    ps.share(m.limit)
    return with_duals(m)


def ipopt_v2(factory):
    """Pyomo's own interface to IPOPT, which presolves. pounce reads the same files."""
    return factory(executable=pyo.SolverFactory("pounce").executable())


class WithoutDuals:
    def available(self, exception_flag):
        return True

    def solve(self, model, **keywords):
        results = pyo.SolverFactory("highs").solve(model, **keywords)
        results.solution(0).constraint.clear()
        return results


@pytest.mark.parametrize("method", ["admm", "monolithic"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: SolverFactory("highs"),
        lambda: pyo.SolverFactory("highs"),
        lambda: ipopt_v2(Pounce),
        lambda: ipopt_v2(LegacyPounceSolver),
        WithoutDuals,
    ],
)
def test_every_interface_gives_every_dual(make, method):
    m = with_presolvable_rows()
    optimum(m, method=method, block_solver=make(), timelimit=600)
    assert (objective(m), m.dual[m.limit], m.dual[m.link[1]]) == approx((24, -16, -8), rel=1e-4)


@pytest.mark.parametrize(
    "make", [Highs, lambda: pyo.SolverFactory("appsi_highs"), lambda: pyo.SolverFactory("highs")]
)
def test_an_instance_is_left_with_its_own_settings(make):
    m, solver = random_convex(3, linear=True), make()
    before = solver.config.value()
    optimum(m, method="monolithic", block_solver=solver, timelimit=600)
    assert_kkt(m)
    assert solver.config.value() == before


@pytest.mark.parametrize("method", ["admm", "monolithic"])
def test_a_subsystem_with_nothing_free(method):
    m = wishes()
    m.x[0].setlb(-1), m.x[0].setub(-1)
    assert optimum(m, method=method, block_solver="pounce").objective == approx(28, rel=1e-4)
    m.impossible = pyo.Constraint(expr=m.x[0] >= 0)
    assert solve(m, method=method, block_solver="pounce").share.status == "infeasible"


def executable(folder, script):
    """A solver that runs these shell commands."""
    path = folder / "solver"
    path.write_text(
        f'#!/bin/sh\ncase "$1" in -v|--version) echo "Ipopt 3.14.0 ASL(20190605)"; exit;; esac\n{script}\n'
    )
    path.chmod(0o755)
    return str(path)


@pytest.mark.skipif(os.name != "posix", reason="it runs a shell script")
@pytest.mark.parametrize("method", ["admm", "monolithic"])
@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])
def test_a_crash_is_told_with_the_solvers_last_words(name, method, tmp_path):
    solver = pyo.SolverFactory(name, executable=executable(tmp_path, "echo licence expired; exit 3"))
    share = solve(wishes(), method=method, block_solver=solver).share
    assert share.status == "solverFailure"
    assert "crashed" in share.message and "licence expired" in share.message


@pytest.mark.skipif(os.name != "posix", reason="it runs a shell script")
@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])
def test_an_executable_that_ignores_the_time_limit(name, tmp_path, monkeypatch):
    (files := tmp_path / "files").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(files))
    solver = pyo.SolverFactory(name, executable=executable(tmp_path, "exec sleep 600"))
    assert solve(wishes(), block_solver=solver, timelimit=0.5).share.status == "maxTimeLimit"
    assert not list(files.iterdir())
