"""Small dynamic models."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_share as ps


def discretize(model, **settings):
    pyo.TransformationFactory("share.discretize").apply_to(model, **settings)
    return model


def tank(b, start=0, end=4, time=None):
    """It fills at the rate u, from empty."""
    if time is None:
        time = b.t = ContinuousSet(bounds=(start, end))
    b.u, b.x = pyo.Var(time, bounds=(0, 2)), pyo.Var(time)
    b.dx = DerivativeVar(b.x)
    b.x[time.first()].fix(0)
    b.filling = pyo.Constraint(time, rule=lambda b, t: b.dx[t] == b.u[t])
    return time


def tanks(spans=((0, 4), (2, 6)), capacity=2.0, **declaration):
    """Undiscretised. By default each tank would like u = 2, so where both run they get 1, at a price of 2."""
    m = pyo.ConcreteModel()
    m.water = ps.SharedResource(capacity=capacity)
    m.tank = pyo.Block(range(len(spans)))
    for b, span in zip(m.tank.values(), spans, strict=True):
        tank(b, *span)
        ps.subsystem(
            b, time=b.t, controls=[b.u], **(declaration or {"running_cost": lambda b, t: (b.u[t] - 2) ** 2})
        )
        m.water.draw(b.u)
    return m
