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

TOL = {"reactors": 1e-5, "wishes": 1e-8}
LIMIT = {"reactors": 0.05 / 3, "wishes": 1.0}  # for each owner


def reactors(chosen, capacity):
    """Those of `fleet`."""
    rates = [RATE * (0.8 + 0.4 * (k * 0.6180339887 % 1)) for k in chosen]
    return plant([k % 5 for k in chosen], capacity=capacity, rates=rates)


def wishes(chosen, capacity):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(chosen, range(24))
    m.cost = pyo.Objective(expr=sum((1 + k % 7) * (x - 2 - (k + t) % 5) ** 2 for (k, t), x in m.x.items()))
    m.feed = pyo.Constraint(range(24), rule=lambda m, t: sum(m.x[:, t]) <= capacity)
    ps.share(m.feed)
    return m


def owner(build, k, invitation, method, objectives):
    results = pyo.SolverFactory("dual_share").solve(
        build([k], 0), join=invitation, allow=[method], timelimit=900
    )
    objectives.put(results.share.objective)


def apart(build, count, method, processes):
    names, objectives = [f"owner{k}" for k in range(count)], processes.SimpleQueue()
    limits = {"feed": count * LIMIT[build.__name__]}
    with (
        tempfile.TemporaryDirectory() as folder,
        ps.Coordinator(folder, names, limits, "127.0.0.1:0") as site,
    ):
        for k, name in enumerate(names):
            invitation = Path(folder, f"{name}.json")
            processes.Process(target=owner, args=(build, k, invitation, method, objectives)).start()
        share = site.solve(method=method, tol=TOL[build.__name__], timelimit=900)
    assert share.status == "optimal", share.message
    return share, sum(objectives.get() for _ in names)


def milliseconds(share):
    return 1e3 * share.history["seconds"].diff().median()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--owners", type=int, nargs="+", default=[3, 100])
    parser.add_argument("--methods", nargs="+", default=["admm"])
    flags = parser.parse_args()
    # Forks of one server share the memory of its imports.
    processes = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    processes.set_forkserver_preload(["pyomo_share.owners.owner"])
    print(
        "| model | method | owners | rounds | in one process | ms a round | in one process | objective gap |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for build in wishes, reactors:
        for method in flags.methods:
            for count in flags.owners:
                model, tol = build(range(count), count * LIMIT[build.__name__]), TOL[build.__name__]
                whole = pyo.SolverFactory("dual_share").solve(model, method=method, tol=tol).share
                share, objective = apart(build, count, method, processes)
                print(
                    f"| {build.__name__} | {method} | {count} | {share.rounds} | {whole.rounds} | "
                    f"{milliseconds(share):.1f} | {milliseconds(whole):.1f} | "
                    f"{abs(objective / whole.objective - 1):.0e} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
