"""Several kinds of model, by each of our methods and by HiGHS and plain IPOPT on the whole.

A cell gives the seconds of the whole solve, and our rounds. Plain IPOPT is timed as in scaling.py. Each cell
runs in a process of its own. An objective that differs from the first of its row is shown instead of a time.
"""

import argparse
import math
import multiprocessing
import time

import pyomo.environ as pyo
from methods import line
from scaling import seconds_in_ipopt, seconds_to_write
from suite_models import MODELS

from pyomo_share.decompose.decomposition import decompose

SOLVERS = ["HiGHS", "IPOPT", "monolithic", "admm", "aladin", "interior_point", "auto"]


def measure(name, solver, seconds, pipe):
    """Send None once the model is built, and then the cell and the objective."""
    model = MODELS[name][0]()
    pipe.send(None)
    start, objective = time.perf_counter(), math.nan
    if solver == "IPOPT":
        try:
            cell = f"{seconds_to_write(model) + seconds_in_ipopt(decompose(model)):.1f}"
        except AssertionError:
            cell = "failed"
    elif solver == "HiGHS":
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
        cell, objective = f"{time.perf_counter() - start:.1f}", pyo.value(model.cost)
    else:
        share = pyo.SolverFactory("dual_share").solve(model, method=solver, timelimit=seconds).share
        cell = {"maxTimeLimit": f"> {seconds:g}"}.get(share.status, share.status)
        if share.status == "optimal":
            cell, objective = f"{time.perf_counter() - start:.1f} ({share.rounds})", share.objective
    pipe.send((cell, objective))


def measure_apart(name, solver, seconds):
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=measure, args=(name, solver, seconds, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(1.2 * seconds) else (f"> {seconds:g}", math.nan)
    except EOFError:  # it has printed why
        return "refused", math.nan
    finally:
        process.kill()
        process.join()


def row(name, solvers, seconds):
    build, is_linear = MODELS[name]
    structure = decompose(build())
    yield from (name, len(structure.parts), len(structure.shared_rows), sum(map(len, structure.variables)))
    first = math.nan
    for solver in solvers:
        cell, objective = (
            measure_apart(name, solver, seconds) if is_linear or solver != "HiGHS" else ("", first)
        )
        first = objective if math.isnan(first) else first
        yield f"objective {objective:.6g}" if abs(objective - first) > 1e-4 * abs(first) else cell


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--seconds", type=float, default=60, help="the limit for each cell")
    flags = parser.parse_args()
    line("model", "sub-systems", "shared rows", "variables", *flags.solvers)
    line("---", *["--:"] * (3 + len(flags.solvers)))
    for name in flags.models:
        line(*row(name, flags.solvers, flags.seconds))


if __name__ == "__main__":
    main()
