"""Separate owners, each in a process of its own on loopback, against the same model in one process.

The reactors show the cost in rounds. The wishes take no time to solve, so they show what the network adds.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactors import RATE, plant

import pyomo_share as ps

# Forks of one server share the memory of its imports.
PROCESSES = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
if os.name == "posix":
    PROCESSES.set_forkserver_preload(["pyomo_share.owners.owner"])


def reactors(chosen, capacity):
    """Those of `fleet`."""
    rates = [RATE * (0.8 + 0.4 * (k * 0.6180339887 % 1)) for k in chosen]
    return plant([k % 5 for k in chosen], capacity=capacity, rates=rates)


def wishes(chosen, capacity):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(chosen, range(24))
    m.cost = pyo.Objective(expr=sum((1 + k % 7) * (x - 2 - (k + t) % 5) ** 2 for (k, t), x in m.x.items()))
    m.day = pyo.Constraint(chosen, rule=lambda m, k: sum(m.x[k, :]) <= 200)
    m.feed = pyo.Constraint(range(24), rule=lambda m, t: sum(m.x[:, t]) <= capacity)
    ps.share(m.feed)
    return m


def owner(build, k, invitation, method, objectives):
    results = pyo.SolverFactory("dual_share").solve(
        build([k], 0), join=invitation, allow=[method], timelimit=900
    )
    objectives.put(results.share.objective)


def compare(build, limit, count, method, **settings):
    """The result of one process, that of the coordinator, and the sum of the owners' objectives."""
    whole = pyo.SolverFactory("dual_share").solve(build(range(count), limit), method=method, **settings).share
    names, objectives = [f"owner{k}" for k in range(count)], PROCESSES.SimpleQueue()
    with (
        tempfile.TemporaryDirectory() as folder,
        ps.Coordinator(folder, names, {"feed": limit}, "127.0.0.1:0") as site,
    ):
        for k, name in enumerate(names):
            invitation = Path(folder, f"{name}.json")
            PROCESSES.Process(target=owner, args=(build, k, invitation, method, objectives)).start()
        share = site.solve(method=method, timelimit=900, **settings)
    assert share.status == whole.status, share.message
    return whole, share, sum(objectives.get() for _ in names)


def milliseconds(share):
    return 1e3 * share.history["seconds"].diff().median()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--owners", type=int, nargs="+", default=[3, 100])
    parser.add_argument("--methods", nargs="+", default=["admm"])
    flags = parser.parse_args()

    print("| owners | ms a round | in one process | added by the network |\n|--:|--:|--:|--:|")
    for count in flags.owners:
        # From a step this short it takes many rounds, which gives a steady median.
        whole, share, _ = compare(wishes, count, count, "subgradient", acceleration=False, step=1e-20)
        alone, apart = milliseconds(whole), milliseconds(share)
        print(f"| {count} | {apart:.1f} | {alone:.1f} | {apart - alone:.1f} |", flush=True)

    print("\n| method | owners | rounds | in one process | gap in the objective |\n|---|--:|--:|--:|--:|")
    for method in flags.methods:
        for count in flags.owners:
            whole, share, objective = compare(reactors, 0.05 * count / 3, count, method)
            gap = abs(objective / whole.objective - 1)
            print(f"| {method} | {count} | {share.rounds} | {whole.rounds} | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main()
