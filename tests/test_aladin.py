"""ALADIN's quadratic models."""

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from flowsheet import train
from pytest import approx
from reactors import fleet
from scipy.sparse import csr_array, eye_array
from support import assert_kkt, optimum, random_convex, solve, wishes, with_duals

import pyomo_share as ps
from pyomo_share.agents.aladin import AladinHalf
from pyomo_share.deadline import Deadline
from pyomo_share.methods.aladin import coupled_qp
from pyomo_share.methods.aladin.block_program import BlockProgram
from pyomo_share.methods.aladin.quadratic_program import QuadraticProgram


def saddles(size):
    """Each x is concave alone, and each y convex. With x = y the sum is (x - k)^2 - k^2 for each k."""
    m, members = pyo.ConcreteModel(), range(1, size + 1)
    m.concave, m.convex = pyo.Block(), pyo.Block()
    x = m.concave.x = pyo.Var(members, bounds=(-9 * size, 9 * size), initialize=size / 2)
    y = m.convex.y = pyo.Var(members, initialize=size / 2)
    m.cost = pyo.Objective(expr=sum(-9 * x[k] ** 2 + 10 * y[k] ** 2 - 2 * k * y[k] for k in members))
    m.same = pyo.Constraint(members, rule=lambda m, k: x[k] == y[k])
    ps.share(m.same), ps.subsystem(m.concave), ps.subsystem(m.convex)
    return m


@pytest.mark.parametrize("size", [3, 120], ids=["condensed", "sparse"])
def test_a_whole_that_is_convex_although_a_part_is_not(size):
    """With flipped Hessians, each step would go a nineteenth of the way."""
    m = saddles(size)
    assert optimum(m, method="aladin").rounds <= 25
    assert [x.value for x in m.concave.x.values()] == approx(list(range(1, size + 1)), rel=1e-3)


def test_a_long_horizon_gives_a_sparse_model(monkeypatch):
    """A store evens out a demand of 0, 2, 0, 2, ..., so the quadratic cost is that of 1 throughout."""
    m, hours, sizes, answer = pyo.ConcreteModel(), range(600), [], AladinHalf.answer

    def overhear(half, requests):
        models = answer(half, requests)
        sizes.extend(len(part.value) for model in models for part in (model.hessian, model.limit_jacobian))
        return models

    monkeypatch.setattr(AladinHalf, "answer", overhear)
    m.plant = pyo.Block()
    m.plant.power, m.charge, m.level = pyo.Var(hours), pyo.Var(hours), pyo.Var(hours, bounds=(0, 5))
    m.store = pyo.Constraint(hours, rule=lambda m, t: m.level[t] - m.level[(t - 1) % 600] - m.charge[t] == 0)
    m.balance = pyo.Constraint(hours, rule=lambda m, t: m.plant.power[t] - m.charge[t] == 2 * (t % 2))
    m.cost = pyo.Objective(expr=sum(p**2 for p in m.plant.power.values()))
    ps.share(m.balance), ps.subsystem(m.plant)
    assert optimum(m, method="aladin").objective == approx(600, rel=1e-4)
    assert 0 < max(sizes) <= 3 * 600


def test_an_ill_conditioned_equality_is_kept():
    """The two rows nearly repeat each other, and together say that y = x[2] and z = 0."""
    m = wishes()
    m.y, m.z = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.rows = pyo.Constraint([1, 1 + 1e-6], rule=lambda m, k: m.y + k * m.z - m.x[2] == 0)
    m.pull = pyo.Objective(expr=(m.z - 1) ** 2)
    share = optimum(m, method="aladin")
    assert (share.objective, share.rounds <= 8) == (approx(29, rel=1e-4), True)


@pytest.mark.parametrize("arc", ["hot", "middle"])
def test_a_free_inlet_does_not_run_dry(arc):
    whole, cut = train(1e-3), train(1e-3)
    pyo.SolverFactory("pounce").solve(whole)
    ps.share(cut.fs.component(arc))
    assert optimum(cut, method="aladin").objective == approx(pyo.value(whole.fs.ethanol), rel=1e-4)


def test_a_program_without_a_solution_gives_no_step():
    one = np.ones(1)
    program = QuadraticProgram(one, eye_array(1), csr_array([[1.0]]), 2 * one, 3 * one, 0 * one, one)
    assert program.solve(Deadline()) is None
    assert program._replace(upper=9 * one).solve(Deadline())[0] == approx(2)


def test_a_program_that_keeps_failing_ends_the_run(monkeypatch):
    monkeypatch.setattr(QuadraticProgram, "solve", lambda *_: None)
    assert solve(wishes(), method="aladin").share.status == "minStepLength"


def test_a_program_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr("pyomo_share.methods.aladin.coupled_qp.MOST_NONZEROS", 2)
    with pytest.raises(ps.ShareError, match="more than 2 numbers"):
        solve(wishes(), method="aladin")


@pytest.fixture
def always_stacked(monkeypatch):
    monkeypatch.setattr(coupled_qp, "are_stackable", lambda *_: True)


@pytest.mark.parametrize("seed", range(8))
def test_stacked_models_need_no_sparse_solver(seed, always_stacked, monkeypatch):
    """Blocks of unequal size, under an equality, a range and an inequality."""
    monkeypatch.delattr(QuadraticProgram, "solve")
    m = with_duals(random_convex(seed))
    assert optimum(m, method="aladin").rounds <= 10
    assert_kkt(m)


def test_the_sparse_solver_stands_in_for_the_stacked_one(always_stacked, monkeypatch):
    monkeypatch.setattr(BlockProgram, "solve", lambda *_: None)
    assert optimum(wishes(), method="aladin").objective == approx(28, rel=1e-4)


def test_many_reactors_are_stacked(monkeypatch):
    monkeypatch.delattr(QuadraticProgram, "solve")
    whole = optimum(fleet(20), method="monolithic").objective
    assert optimum(fleet(20), method="aladin").objective == approx(whole, rel=1e-5)


def test_a_limit_that_only_a_faint_coefficient_sets():
    """0 <= x <= -1e-5 y keeps y from its wish of 1."""
    rows, none = csr_array([[-1.0, 0.0], [1.0, 1e-5]]), np.full(2, -np.inf)
    program = QuadraticProgram(
        np.array([0.0, -1]), eye_array(2), rows, none, np.zeros(2), *np.outer([-9, 9], [1, 1])
    )
    assert program.solve(Deadline())[0] == approx([0, 0], abs=1e-8)
