"""Seeded random problems."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import METHODS, ROBUST, assert_kkt, objective, optimum, random_convex

seeds = st.integers(0, 10_000)
factors = st.sampled_from([1e-6, 1.0, 1e6])


@pytest.mark.parametrize("method", METHODS[:-1])
@given(seed=seeds)
def test_methods_agree_with_the_monolithic_solve(method, seed):
    model, whole = random_convex(seed), random_convex(seed)
    optimum(model, method=method)
    optimum(whole, method="monolithic")
    assert objective(model) == approx(objective(whole), rel=1e-4)
    assert_kkt(model)


@pytest.mark.parametrize("method", ROBUST)
@given(seed=seeds)
def test_linear_programs_agree_with_highs(method, seed):
    model, reference = random_convex(seed, linear=True), random_convex(seed, linear=True)
    reference.total = pyo.Objective(expr=sum(b.cost.expr for b in reference.part.values()))
    for b in reference.part.values():
        b.cost.deactivate()
    pyo.SolverFactory("highs").solve(reference)
    optimum(model, method=method)
    assert objective(model) == approx(objective(reference), rel=1e-4)


@pytest.mark.parametrize("method", ROBUST)
@given(seed=seeds, factor=st.floats(0.1, 9))
def test_equalities_that_repeat_each_other_up_to_rounding(method, seed, factor):
    plain, doubled = random_convex(seed), random_convex(seed)
    for model, factors in (plain, [1]), (doubled, [1, factor]):
        for b in model.part.values():
            b.tie = pyo.Constraint(
                range(len(factors)),
                rule=lambda b, k: factors[k] * (0.3 * b.x[0] + 0.7 * b.x[1] - b.x[2]) == 0,
            )
    assert optimum(doubled, method=method).objective == approx(
        optimum(plain, method="monolithic").objective, rel=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds, cost_factor=factors, row_factor=factors, unit=factors)
def test_units_change_neither_the_answer_nor_the_rounds(method, seed, cost_factor, row_factor, unit):
    plain, scaled = random_convex(seed), random_convex(seed, False, cost_factor, row_factor, unit)
    before, after = optimum(plain, method=method), optimum(scaled, method=method)
    assert after.objective / cost_factor == approx(before.objective, rel=1e-4)
    assert np.array(after.variables["value"]) / unit == approx(np.array(before.variables["value"]), abs=1e-3)
    assert 1 / 1.5 <= after.rounds / before.rounds <= 1.5
