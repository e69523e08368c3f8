"""Time and memory of fleet(n), against writing an .nl file and running IPOPT on the whole model.

Each size runs in a process of its own. It needs psutil.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import casadi
import numpy as np
import psutil
import pyomo.environ as pyo

from pyomo_share.backends.problem import pose
from pyomo_share.backends.simultaneous import Simultaneous
from pyomo_share.decompose.decomposition import decompose
from pyomo_share.solvers.whole import whole_program

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactors import fleet

PHASES = ["read", "compile", "rounds", "report", "load"]
COLUMNS = ["n", "rounds", *(f"{phase}, s" for phase in PHASES), "total, s", "memory, MB", "objective"]
COLUMNS += [".nl file, s", "IPOPT, s", "speed-up"]


class PeakMemory:
    """The most that this process and its workers hold beyond what they held at the start."""

    def __enter__(self):
        self._start = self._peak = self._resident()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._sample)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        self.megabytes = (max(self._peak, self._resident()) - self._start) / 1e6

    def _sample(self):
        while not self._done.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                self._peak = max(self._peak, self._resident())

    @staticmethod
    def _resident():
        return sum(p.memory_info().rss for p in [psutil.Process(), *psutil.Process().children()])


def seconds_to_write(model):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        model.write(f"{folder}/model.nl")
        return time.perf_counter() - start


def seconds_in_ipopt(decomposition):
    """With default options, on every row and variable, and without the time to evaluate functions."""
    backend = Simultaneous({}, presolve=False)
    problems = [pose(part, backend.compile(part)) for part in decomposition.parts]
    start, lower, upper = np.hstack([(p.start, p.lower, p.upper) for p in problems])
    low, high = np.hstack(
        [*((p.row_lower, p.row_upper) for p in problems), (decomposition.lower, decomposition.upper)]
    )
    program = whole_program(problems, np.ones(len(start)), np.ones(len(low) + 1))
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "record_time": True}
    solver = casadi.nlpsol("whole", "ipopt", program.statement(), options | program.derivatives())
    solver(x0=start, lbx=lower, ubx=upper, lbg=low, ubg=high)
    stats = solver.stats()
    assert stats["success"], stats["return_status"]
    return stats["t_wall_total"] - sum(t for key, t in stats.items() if key.startswith("t_wall_nlp"))


def measure(n, method, workers, with_baseline):
    model = fleet(n)
    variables = list(model.component_data_objects(pyo.Var))
    initial = [variable.value for variable in variables]
    with PeakMemory() as memory:
        start = time.perf_counter()
        results = pyo.SolverFactory("dual_share").solve(model, method=method, workers=workers)
        total = time.perf_counter() - start
    pyo.assert_optimal_termination(results)
    share = results.share
    cells = [n, share.rounds, *(f"{share.timings[phase]:.2f}" for phase in PHASES), f"{total:.2f}"]
    cells += [f"{memory.megabytes:.0f}", f"{share.objective:.7g}"]
    if not with_baseline:
        return [*cells, "", "", ""]
    for variable, value in zip(variables, initial, strict=True):
        variable.set_value(value, skip_validation=True)
    writing, solving = seconds_to_write(model), seconds_in_ipopt(decompose(model))
    return [*cells, f"{writing:.2f}", f"{solving:.2f}", f"{(writing + solving) / total:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", type=int, nargs="*", default=[3, 30, 300, 1000, 3000])
    parser.add_argument("--method", default="interior_point")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--no-baseline", action="store_true")
    parser.add_argument("--row", type=int, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.row:
        print(
            "|",
            " | ".join(map(str, measure(flags.row, flags.method, flags.workers, not flags.no_baseline))),
            "|",
        )
        return
    print("|", " | ".join(COLUMNS), "|\n" + "|--:" * len(COLUMNS) + "|", flush=True)
    for n in flags.sizes:
        subprocess.run([sys.executable, *sys.argv, "--row", str(n)], check=True)


if __name__ == "__main__":
    main()
