"""How many seconds after its time limit a solve of fleet(300) returns. A dash: it ended before the limit."""

import sys
import time
from pathlib import Path

import pyomo.environ as pyo

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactors import fleet

from pyomo_share.solving.methods import METHODS

LIMITS = 0.2, 1.5, 4.0


def overrun(model, **settings):
    start = time.perf_counter()
    pyo.SolverFactory("dual_share").solve(model, load_solutions=False, **settings)
    late = time.perf_counter() - start - settings["timelimit"]
    return f"{late:.1f}" if late >= 0 else "-"


if __name__ == "__main__":
    model = fleet(300)
    print("| method | workers |", " | ".join(f"{limit} s" for limit in LIMITS), "|")
    print("|---|--:|" + "--:|" * len(LIMITS))
    for method in METHODS:
        for workers in 1, 2:
            cells = [overrun(model, method=method, workers=workers, timelimit=limit) for limit in LIMITS]
            print(f"| {method} | {workers} |", " | ".join(cells), "|", flush=True)
