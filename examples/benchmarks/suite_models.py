"""Models of several kinds for suite.py. All their data is made up here, from fixed seeds."""

import sys
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pyomo.environ as pyo

import pyomo_share as ps

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactors import fleet


def power_system(hours):
    """An LP: how much wind, solar and storage to build beside a gas plant. Each hour's balance is shared."""
    rng, time = np.random.default_rng(0), np.arange(hours)
    day, year = np.cos(2 * np.pi * time / 24), np.cos(2 * np.pi * time / 8760)
    weather = np.convolve(rng.normal(size=hours + 47), np.ones(48), "valid") / 30
    wind, sun = np.clip(0.3 + 0.1 * year + weather, 0, 1), np.clip(-day, 0, 1) * (0.6 - 0.3 * year)
    demand = 100 - 20 * day + 10 * year

    m = pyo.ConcreteModel()
    m.wind, m.solar = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))  # MW
    m.store, m.grid = store, grid = pyo.Block(), pyo.Block()
    store.size = pyo.Var(bounds=(0, None))  # MWh
    store.charge, store.discharge, store.level, grid.gas, grid.spill = (
        pyo.Var(range(hours), bounds=(0, None)) for _ in range(5)
    )
    store.rows, m.balance = pyo.ConstraintList(), pyo.ConstraintList()
    for t in range(hours):
        gain = 0.9 * store.charge[t] - store.discharge[t]
        store.rows.add(store.level[t] == store.level[(t - 1) % hours] + gain)
        store.rows.add(store.level[t] <= store.size)
        store.rows.add(store.charge[t] + store.discharge[t] <= store.size / 4)
        supply = wind[t] * m.wind + sun[t] * m.solar + grid.gas[t] - grid.spill[t]
        m.balance.add(supply + store.discharge[t] - store.charge[t] == demand[t])
    annuities = hours * (14 * m.wind + 6 * m.solar + 1.5 * store.size)
    m.cost = pyo.Objective(expr=annuities + 120 * sum(grid.gas.values()))
    ps.subsystem(grid)
    ps.share(m.balance)
    return m


def network(side, commodities):
    """An LP: commodities cross a square grid of roads, whose capacities they share."""
    rng, graph = np.random.default_rng(0), nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    roads = list(graph.to_directed().edges)
    lengths = dict(zip(roads, rng.uniform(1, 3, len(roads)), strict=True))

    m = pyo.ConcreteModel()
    m.commodity = pyo.Block(range(commodities))
    for b in m.commodity.values():
        origin, destination = rng.choice(len(graph), 2, replace=False)
        b.flow, b.by_air = pyo.Var(roads, bounds=(0, None)), pyo.Var(bounds=(0, None))
        b.balance, sent = pyo.ConstraintList(), rng.uniform(1, 3) - b.by_air
        for node in sorted(set(graph) - {destination}):
            outflow = sum(b.flow[node, other] - b.flow[other, node] for other in graph[node])
            b.balance.add(outflow == (sent if node == origin else 0))
    m.cost = pyo.Objective(
        expr=sum(
            10 * side * b.by_air + pyo.sum_product(lengths, b.flow, index=roads) for b in m.commodity.values()
        )
    )
    m.capacity = pyo.Constraint(
        roads, rule=lambda m, *road: sum(b.flow[road] for b in m.commodity.values()) <= 3
    )
    ps.share(m.capacity)
    return m


def kinetics(laboratories, samples=40):
    """Non-convex consensus: laboratories fit one rate law to their own measurements."""
    rng, truth = np.random.default_rng(0), (2.0, 3.0, 0.5)

    def rate(factor, activation, saturation, concentration, coldness):
        return factor * pyo.exp(-activation * coldness) * concentration / (saturation + concentration)

    m = pyo.ConcreteModel()
    m.lab = pyo.Block(range(laboratories))
    misfit = 0
    for b in m.lab.values():
        b.constant = pyo.Var(range(3), bounds=(0.01, 10), initialize=1)
        for point in zip(rng.uniform(0.1, 3, samples), rng.normal(0, 0.2, samples), strict=True):
            misfit += (rate(*b.constant.values(), *point) - rate(*truth, *point) - rng.normal(0, 0.05)) ** 2
    m.misfit = pyo.Objective(expr=misfit)
    m.agree = pyo.Constraint(
        range(1, laboratories), range(3), rule=lambda m, i, k: m.lab[i].constant[k] == m.lab[0].constant[k]
    )
    ps.share(m.agree)
    return m


def steam_tanks():
    import flowsheet  # it needs IDAES

    m = flowsheet.tanks()
    ps.share(m.fs.steam)
    return m


def cut_train():
    import flowsheet

    m = flowsheet.train(1e-3)
    ps.share(m.fs.middle)
    return m


# name: how to build it, and whether it is linear
MODELS = {
    "power system, a week": (partial(power_system, 168), True),
    "power system, a year": (partial(power_system, 8760), True),
    "small network": (partial(network, 3, 8), True),
    "network": (partial(network, 6, 40), True),
    "kinetics consensus": (partial(kinetics, 20), False),
    "IDAES tanks on one steam main": (steam_tanks, False),
    "IDAES train, cut at a stream": (cut_train, False),
    "3 reactors": (partial(fleet, 3), False),
    "300 reactors": (partial(fleet, 300), False),
}
