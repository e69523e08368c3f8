"""Small sites and flowsheets of pyomo.network."""

import pyomo.environ as pyo
from dynamic_models import discretize, tank
from pyomo.network import Arc, Port

import pyomo_share as ps


def plants_with_fixed_costs(m):
    """Each would like 8 of steam and gets 5, at a price of 6. With its vessel it then costs 14."""
    m.plant = pyo.Block([1, 2])
    for b in m.plant.values():
        b.vessel_cost, b.steam, b.density = pyo.Var(), pyo.Var(bounds=(0, 9)), pyo.Var()
        b.costing = pyo.Constraint(expr=b.vessel_cost == 5)
        b.feed = pyo.Constraint(expr=b.density == 2)
        b.cost = pyo.Objective(expr=(b.steam - 8) ** 2 + b.vessel_cost)
    m.boiler = pyo.Constraint(expr=sum(b.steam for b in m.plant.values()) <= 10)
    ps.share(m.boiler)
    return m


def line(fs, length=4):
    """Units in series. Each loses 1 of pressure from 10, and costs (flow - its number)^2.

    No row links pressure with flow. The flow is the mean of the numbers.
    """
    fs.unit = pyo.Block(range(length))
    for k, b in fs.unit.items():
        b.flow, b.pressure = pyo.Var(["in", "out"]), pyo.Var(["in", "out"])
        b.balance = pyo.Constraint(expr=b.flow["in"] == b.flow["out"])
        b.drop = pyo.Constraint(expr=b.pressure["in"] - 1 == b.pressure["out"])
        b.inlet, b.outlet = (
            Port(initialize={"flow": b.flow[e], "pressure": b.pressure[e]}) for e in ("in", "out")
        )
        b.cost = pyo.Objective(expr=(b.flow["out"] - k) ** 2)
    fs.unit[0].pressure["in"].fix(10)
    fs.pipe = Arc(range(length - 1), rule=lambda fs, k: (fs.unit[k].outlet, fs.unit[k + 1].inlet))
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs)
    return fs


def mixed_site():
    """The plants (28), a line cut in the middle (5), and two tanks that stop after 2 and 3 (10)."""
    m = plants_with_fixed_costs(pyo.ConcreteModel())
    m.fs = pyo.Block()
    ps.share(line(m.fs).pipe[1])
    m.water = ps.SharedResource(capacity=9)
    m.tank = pyo.Block([2, 3])
    for goal, b in m.tank.items():
        ps.subsystem(
            b,
            time=tank(b),
            controls=[b.u],
            running_cost=lambda b, t: (b.u[t] - 1) ** 2 + 2,
            until=lambda b, t, goal=goal: b.x[t] >= goal - 0.5,
        )
        m.water.draw(b.u)
    return discretize(m, dt=1, ncp=1)
