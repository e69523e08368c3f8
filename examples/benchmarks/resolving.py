"""A warm start against a cold one, after the capacity of fleet(30) has changed by 2%."""

import sys
import time
from pathlib import Path

import pyomo.environ as pyo

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactors import fleet

import pyomo_share  # noqa: F401


def timed(solver, model, **settings):
    start = time.perf_counter()
    results = solver.solve(model, **settings)
    pyo.assert_optimal_termination(results)
    return results.share.rounds, time.perf_counter() - start


if __name__ == "__main__":
    print("| method | capacity | cold rounds | warm rounds | share of the cold time |\n|---|--:|--:|--:|--:|")
    for method in "admm", "aladin", "interior_point":
        for change in 0.02, -0.02:
            solver, old, new = pyo.SolverFactory("dual_share", method=method), fleet(30), fleet(30)
            timed(solver, old)
            old.capacity = new.capacity = (1 + change) * old.capacity.value
            warm = timed(solver, old, warmstart=True)
            cold = timed(pyo.SolverFactory("dual_share", method=method), new)
            print(
                f"| {method} | {change:+.0%} | {cold[0]} | {warm[0]} | {warm[1] / cold[1]:.2f} |", flush=True
            )
