"""Small models with known answers, and checks that use nothing of the code under test."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

import pyomo_share as ps

METHODS = ["subgradient", "admm", "aladin", "interior_point", "monolithic"]
ROBUST = METHODS[1:]  # those that need no strictly convex costs
REACTORS = json.loads((Path(__file__).parent / "data" / "reactors.json").read_text())
RICH_FEED = {"cB0": 0.0, "V0": 1.0, "cB_in": 3.0, "V_max": 1.9, "u_max": 0.04}


def solve(model, **settings):
    return pyo.SolverFactory("dual_share").solve(model, **settings)


def optimum(model, **settings):
    results = solve(model, **settings)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results.share


def objective(model):
    """From the values that are in the model."""
    return sum(pyo.value(o) for o in model.component_data_objects(pyo.Objective, active=True))


def values(model):
    return [variable.value for variable in model.component_data_objects(pyo.Var)]


def with_duals(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def wishes(capacity=6.0):
    """Minimise the sum of w (x - a)^2 with the sum of x at most `capacity`.

    With w = (1, 2, 4) and a = (3, 4, 6), the price is (13 - capacity) / 0.875 and x = a - price / (2 w).
    At capacity 6: price 8, x = (-1, 2, 5), objective 28.
    """
    m = pyo.ConcreteModel()
    m.capacity = pyo.Param(initialize=capacity, mutable=True)
    m.wish = pyo.Param(range(3), initialize=dict(enumerate([3.0, 4.0, 6.0])), mutable=True)
    m.x = pyo.Var(range(3))
    m.cost = pyo.Objective(expr=sum(2**i * (m.x[i] - m.wish[i]) ** 2 for i in range(3)))
    m.limit = pyo.Constraint(expr=sum(m.x.values()) <= m.capacity)
    ps.share(m.limit)
    return with_duals(m)


def random_convex(seed, linear=False, cost_factor=1.0, row_factor=1.0, unit=1.0):
    """Bounded blocks under an equality, a range and an inequality, all of which x = 0.3 meets."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.part = pyo.Block(range(rng.integers(2, 6)))
    xs = []
    for b in m.part.values():
        b.x = pyo.Var(range(3), bounds=(0, rng.uniform(1, 10) * unit))
        own = [x / unit for x in b.x.values()]
        b.row = pyo.Constraint(expr=sum(rng.uniform(0.1, 1) * x for x in own) <= rng.uniform(1, 5))
        bends = 0 if linear else sum(10 ** rng.uniform(-1, 1) * x**2 for x in own)
        b.cost = pyo.Objective(expr=cost_factor * (bends - sum(rng.uniform(1, 9) * x for x in own)))
        xs += own
    m.rows = pyo.ConstraintList()
    for factor, below, above in (1.0, 0, 0), (row_factor, 0.2, 0.3), (1.0, np.inf, 0.1):
        weights = rng.uniform(-0.3, 1, len(xs))
        low, high = (factor * (0.3 * weights.sum() + gap) for gap in (-below, above))
        m.rows.add((low, sum(factor * w * x for w, x in zip(weights, xs, strict=True)), high))
    ps.share(m.rows)
    return with_duals(m)


def assert_kkt(model, tol=1e-4):
    """Feasibility, complementarity and stationarity, by Pyomo's own derivatives and the loaded duals."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    sign = -1 if objectives[0].sense == pyo.maximize else 1
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    forces, sizes = pyo.ComponentMap(), pyo.ComponentMap()
    for expression, weight in [(o.expr, sign) for o in objectives] + [
        (r.body, -sign * model.dual[r]) for r in rows
    ]:
        free = list(identify_variables(expression, include_fixed=False))
        for variable, slope in zip(
            free, differentiate(expression, wrt_list=free, mode=Modes.reverse_numeric), strict=True
        ):
            forces[variable] = forces.get(variable, 0.0) + weight * slope
            sizes[variable] = max(sizes.get(variable, 0.0), abs(weight * slope))
    scale, largest = max(sizes.values()), max(abs(variable.value) for variable in forces)
    for row in rows:
        size, pull = max(1.0, abs(pyo.value(row.body))), sign * model.dual[row]
        assert min(row.lslack(), row.uslack()) >= -tol * size, row.name
        assert min(abs(pull) / scale, (row.lslack() if pull > 0 else row.uslack()) / size) <= 10 * tol, (
            row.name
        )
    for variable, force in forces.items():
        bound = variable.lb if force > 0 else variable.ub
        room = np.inf if bound is None else abs(variable.value - bound)
        assert abs(force) * min(room / largest, 0.1) <= tol * scale, variable.name
