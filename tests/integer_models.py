"""Models with integer variables, and references that use nothing of the code under test."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_share as ps


def generators(demand=35.0, power=1.0, money=1.0):
    """A plant of 10 to 50 MW at 50 a MWh, and one that gives exactly 50 MW for 500, or nothing.

    The second cannot run, so the optimum is 35 * 50 = 1750. Mixing "off" and "on" of both gives the convex
    hull; with the first plant forced on, that costs 10 * 50 + 25 * 10 = 750, at a price of 10. The first
    plant then loses 25 * (50 - 10) = 1000 against its own choice. The example is Schiro et al.'s first.
    """
    m = pyo.ConcreteModel()
    m.flexible, m.block_loaded = pyo.Block(), pyo.Block()
    m.flexible.output = pyo.Var(bounds=(10 * power, 50 * power))
    m.block_loaded.on = pyo.Var(domain=pyo.Binary)
    m.demand = pyo.Constraint(expr=m.flexible.output + 50 * power * m.block_loaded.on == demand * power)
    m.cost = pyo.Objective(expr=money * (50 * m.flexible.output / power + 500 * m.block_loaded.on))
    ps.share(m.demand)
    return m


def random_mixed(seed, sense=pyo.minimize, unit=1.0, money=1.0):
    """Machines with a least load, and counts of items. The shared rows hold at one random plan."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.part = pyo.Block(range(rng.integers(2, 6)))
    amounts, example, cost = [], [], rng.uniform(-5, 5)
    for b in m.part.values():
        size, is_on = rng.uniform(2, 6), rng.integers(2)
        b.on, b.count = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(-1.5, 3))
        b.load = pyo.Var(bounds=(0, None))
        b.least = pyo.Constraint(expr=b.load >= 0.4 * size * unit * b.on)
        b.most = pyo.Constraint(expr=b.load <= size * unit * b.on)
        b.room = pyo.Constraint(expr=2 * b.count + b.load / unit <= 2.5 + size)
        amounts += [b.load / unit, b.count]
        example += [0.7 * size * is_on, rng.integers(-1, 2)]
        cost += rng.uniform(0, 4) * b.on + rng.uniform(-3, 1) * b.load / unit + rng.uniform(-2, 2) * b.count
    m.rows = pyo.ConstraintList()
    for below, above in [(0, 0), (0.2, 0.3), (np.inf, 0.1)][rng.integers(3) :]:
        weights = unit * rng.uniform(-0.3, 1, len(amounts))
        low, high = weights @ example - below * unit, weights @ example + above * unit
        m.rows.add((low, sum(w * x for w, x in zip(weights, amounts, strict=True)), high))
    m.cost = pyo.Objective(expr=money * cost, sense=sense)
    ps.share(m.rows)
    return m


def heaters(rooms=3):
    """Each room's heater is on or off for an hour at a time, and only two can run at once."""
    m = pyo.ConcreteModel()
    m.supply = ps.SharedResource(capacity=2.5)
    m.room = pyo.Block(range(rooms))
    for i, b in m.room.items():
        b.t = ContinuousSet(bounds=(0, 4))
        b.on, b.heat = pyo.Var(b.t, domain=pyo.Binary), pyo.Var(b.t)
        b.chill, b.warming = pyo.Var(b.t, bounds=(0, None)), DerivativeVar(b.heat)
        b.heat[0].fix(19 + 0.4 * i)
        b.balance = pyo.Constraint(b.t, rule=lambda b, t: b.warming[t] == 2 * b.on[t] - 0.06 * b.heat[t])
        b.comfort = pyo.Constraint(b.t, rule=lambda b, t: b.heat[t] + b.chill[t] >= 20)
        ps.subsystem(b, time=b.t, controls=[b.on], running_cost=lambda b, t: 0.3 * b.on[t] + b.chill[t])
        m.supply.draw(b.on)
    pyo.TransformationFactory("share.discretize").apply_to(m, dt=1, ncp=2)
    return m


def burners(demand=9.0, unit=1.0):
    """Burner i costs 4 + i to light, and (1 + i) x^2 / 4 for a load x from 1 to 6.

    Lit burners share the demand in proportion to 1 / (1 + i). For 9, the first two are best: 9 + 13.5.
    """
    m = pyo.ConcreteModel()
    m.burner = pyo.Block(range(3))
    for i, b in m.burner.items():
        b.lit, b.load = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 6 * unit))
        b.least = pyo.Constraint(expr=b.load >= unit * b.lit)
        b.most = pyo.Constraint(expr=b.load <= 6 * unit * b.lit)
        b.cost = pyo.Objective(expr=(4 + i) * b.lit + (1 + i) * (b.load / unit) ** 2 / 4)
    m.demand = pyo.Constraint(expr=sum(b.load for b in m.burner.values()) == demand * unit)
    ps.share(m.demand)
    return m


def by_highs(model):
    """The optimum of a model with one objective or several, by HiGHS through Pyomo."""
    model = model.clone()
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    for objective in objectives:
        objective.deactivate()
    model.total = pyo.Objective(expr=sum(o.expr for o in objectives), sense=objectives[0].sense)
    results = pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0, "parallel": "off"})
    assert pyo.check_optimal_termination(results)
    return pyo.value(model.total)


def assert_feasible(model, tol=1e-6):
    """The values in the model meet every row, bound and domain."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) >= -tol * max(1.0, abs(pyo.value(row.body))), row.name
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None:
            lower, upper = variable.bounds
            assert lower is None or variable.value >= lower, variable.name
            assert upper is None or variable.value <= upper, variable.name
            assert not variable.is_integer() or variable.value == round(variable.value), variable.name
