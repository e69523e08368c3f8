"""Bound multipliers and slacks, and Pyomo's other standard keywords."""

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from dynamic_models import discretize, tanks
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pytest import approx
from support import METHODS, optimum, solve, values, wishes

NAMES = ["dual", "rc", "slack", "ipopt_zL_out", "ipopt_zU_out"]


def with_suffixes(m, names=NAMES):
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def bounded(sense=pyo.minimize):
    """With x0 >= 0 and x2 <= 3.75, x = (0, 2.25, 3.75) at a price of 7, and the bounds are worth 1 and 11."""
    m = wishes()
    m.x[0].setlb(0), m.x[1].setub(100)
    m.y = pyo.Var(bounds=(None, 3.75))
    m.same = pyo.Constraint(expr=m.y == m.x[2])
    m.idle = pyo.Constraint(expr=m.x[1] >= 1)
    m.cost.set_value(m.cost.expr * (1 if sense == pyo.minimize else -1))
    m.cost.sense = sense
    return with_suffixes(m, NAMES[1:])


def assert_suffixes(m, sign=1):
    variables = m.x[0], m.x[1], m.x[2], m.y
    for suffix, expected in (
        (m.ipopt_zL_out, [1, 0, 0, 0]),
        (m.ipopt_zU_out, [0, 0, 0, -11]),
        (m.rc, [1, 0, 0, -11]),
    ):
        assert [sign * suffix[v] for v in variables] == approx(expected, abs=1e-3)
    assert [m.slack[row] for row in (m.limit, m.same, m.idle)] == approx([0, 0, -1.25], abs=1e-3)


@pytest.mark.parametrize("settings", [*({"method": method} for method in METHODS), {"block_solver": "highs"}])
def test_bound_multipliers_and_slacks(settings):
    optimum(m := bounded(), **settings)
    assert_suffixes(m)


def test_signs_when_maximising():
    optimum(m := bounded(pyo.maximize))
    assert_suffixes(m, -1)


def test_loading_later_gives_the_same():
    m = bounded()
    results = solve(m, load_solutions=False)
    assert (values(m), len(m.rc)) == ([None] * 4, 0)
    m.solutions.load_from(results)
    assert_suffixes(m)


@pytest.mark.parametrize("backend", ["simultaneous", "shooting"])
def test_a_bound_on_a_state_against_pounce(backend):
    m = with_suffixes(discretize(tanks(), dt=1), ["ipopt_zU_out"])
    optimum(m, method="monolithic")
    last = m.tank[0].x[m.tank[0].t.last()]
    last.setub(0.8 * last.value)
    objectives = list(m.component_data_objects(pyo.Objective, active=True))
    m.total = pyo.Objective(expr=sum(o.expr for o in objectives))
    for objective in objectives:
        objective.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    expected = m.ipopt_zU_out[last]
    optimum(m, backend=backend)
    assert m.ipopt_zU_out[last] == approx(expected, rel=1e-3) != 0


def test_entries_of_an_earlier_answer_go():
    m = with_suffixes(bounded(), ["iis"])
    m.iis[m.limit] = 1
    optimum(m)
    m.y.setub(None), m.idle.deactivate()
    optimum(m)
    assert (m.ipopt_zU_out[m.y], m.idle in m.slack, len(m.iis)) == (0, False, 0)


def test_the_suffixes_keyword_needs_no_suffix_on_the_model():
    m = wishes()
    m.del_component(m.dual)
    results = solve(m, suffixes=["dual", "sl.*"], load_solutions=False, symbolic_solver_labels=True)
    assert results.solution(0).constraint["limit"] == approx({"Dual": -8, "Slack": 0}, abs=1e-3)


def test_other_standard_keywords(capsys):
    files = {"solnfile": "unused.sol", "use_signal_handling": False, "writer_config": {"scale_model": True}}
    assert (
        optimum(wishes(), solver_options={"method": "aladin"}, report_timing=True, **files).method == "aladin"
    )
    assert "seconds required for rounds" in capsys.readouterr().out
    solver = pyo.SolverFactory("dual_share", solver_options={"max_rounds": 1})
    with pytest.raises(NoOptimalSolutionError, match="maxIterations"):
        solver.solve(wishes(), raise_exception_on_nonoptimal_result=True)


def test_a_plan_with_integers_has_slacks_and_no_multipliers():
    m = with_suffixes(wishes(capacity=4.5), ["rc", "slack"])
    m.x.domain, m.dual[m.limit] = pyo.Integers, 1.0
    m.x.setlb(0), m.x.setub(2.5)
    m.cost.set_value(-sum((i + 1) * m.x[i] for i in m.x))
    m.spare = pyo.Var(domain=pyo.Integers, bounds=(0.5, 9))
    m.idle = pyo.Constraint(expr=0 * m.spare + m.x[0] <= 3)
    results = solve(m, check=True)
    assert (results.share.method, values(m)) == ("column_generation", [0, 2, 2, 1])
    assert (len(m.dual), len(m.rc), m.slack[m.limit], results.problem.upper_bound) == (0, 0, 0.5, -10)
