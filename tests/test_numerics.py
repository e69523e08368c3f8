"""The linear algebra that many like sub-systems share, against dense NumPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import null_space as dense_null_space

from pyomo_share.agents.null_space import null_space
from pyomo_share.deadline import Deadline
from pyomo_share.messages.aladin import Nonzeros
from pyomo_share.methods.aladin.block_program import BlockProgram
from pyomo_share.numerics.kkt_matrix import KktMatrices

seeds = st.integers(0, 10_000)


@given(seed=seeds, count=st.sampled_from([1, 30]), density=st.sampled_from([0.0, 0.2, 1.0]))
def test_the_inverse_form_of_each_matrix(seed, count, density):
    rng, size, rows = np.random.default_rng(seed), 9, np.array([1, 4, 5])
    row, column = np.nonzero(np.triu(rng.random((size, size)) < density, 1))
    factored = KktMatrices(row, column, size, 0, size, count)
    for _ in range(2):  # the second reuses what was laid out for the first
        entries, right = rng.uniform(-1, 1, (count, len(row))), rng.normal(size=(count, len(rows), 4))
        factored.factor(entries, np.full((count, size), 10.0), 0, barrier=0.1)
        matrices = np.tile(10 * np.eye(size), (count, 1, 1))
        matrices[:, row, column] = matrices[:, column, row] = entries
        expected = right.swapaxes(1, 2) @ np.linalg.inv(matrices)[:, rows][:, :, rows] @ right
        assert factored.inverse_form(rows, right) == approx(expected, abs=1e-7)


@given(seed=seeds, change=st.sampled_from(["slight", "total", "repeated row"]))
def test_a_null_space_does_not_depend_on_the_last_one(seed, change):
    rng = np.random.default_rng(seed)
    before = rng.normal(size=(4, 7))
    matrix = before + rng.normal(size=(4, 7)) * (10 if change == "total" else 0.01)
    if change == "repeated row":
        matrix[0] = matrix[1]
    places = np.nonzero(matrix)
    basis = null_space(Nonzeros(*places, matrix[places]), 4, 7, dense_null_space(before))
    assert matrix @ basis == approx(0, abs=1e-6)
    assert basis.T @ basis == approx(np.eye(basis.shape[1]), abs=1e-9)
    assert basis.shape[1] >= 3


def wishes_as_blocks(upper, total):
    """Minimise the sum of w (x - a)^2 with w = (1, 2, 4), a = (3, 4, 6), x <= upper and a given sum."""
    w, a, ones = np.array([[1.0], [2.0], [4.0]]), np.array([[3.0], [4.0], [6.0]]), np.ones((3, 1, 1))
    return BlockProgram(-2 * w * a, 2 * w, ones, np.full((3, 1), upper), ones, np.array([total]), np.ones(3))


@pytest.mark.parametrize(("upper", "x", "price"), [(9.0, [-1, 2, 5], 8), (3.5, [0, 2.5, 3.5], 6)])
def test_a_block_program(upper, x, price):
    found, prices = wishes_as_blocks(upper, 6.0).solve(Deadline())
    assert (list(found.ravel()), list(prices)) == (approx(x, abs=1e-8), approx([price]))


def test_a_block_program_without_a_solution_gives_none():
    with np.errstate(all="ignore"):
        assert wishes_as_blocks(1.0, 6.0).solve(Deadline()) is None
