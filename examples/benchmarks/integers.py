"""Column generation beside HiGHS on the whole model: plan, proved bound and time."""

import argparse
import importlib
import sys
import time
from functools import partial
from pathlib import Path

import pyomo.environ as pyo

sys.path.insert(0, str(Path(__file__).parents[1]))
from heat_pumps import street


def by_prices(model, flags):
    share = pyo.SolverFactory("dual_share").solve(model, gap=flags.gap, workers=flags.workers).share
    return share.objective, share.bound


def by_highs(model, flags):
    """Through Pyomo's own interface, which takes one objective only."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    for objective in objectives:
        objective.deactivate()
    model.total = pyo.Objective(expr=sum(o.expr for o in objectives), sense=objectives[0].sense)
    options = {"mip_rel_gap": flags.gap, "time_limit": flags.highs_seconds}
    problem = pyo.SolverFactory("highs").solve(model, options=options, load_solutions=False).problem
    return (problem.upper_bound, problem.lower_bound)[:: int(objectives[0].sense)]


def builder(name):
    """From "module:function", with any arguments after further colons, as text."""
    module, function, *arguments = name.split(":")
    return partial(getattr(importlib.import_module(module), function), *arguments)


def line(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, nargs="*", default=[4, 200, 2000])
    parser.add_argument("--models", nargs="*", default=[], metavar="MODULE:FUNCTION[:ARGUMENT]")
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--highs-seconds", type=float, default=120, help="0 leaves HiGHS out")
    flags = parser.parse_args()
    cases = {f"{homes} heat pumps": partial(street, homes) for homes in flags.homes}
    cases |= {name: builder(name) for name in flags.models}
    solvers = {"column generation": by_prices} | ({"HiGHS": by_highs} if flags.highs_seconds else {})
    line("model", "solver", "plan", "bound", "gap", "seconds")
    line("---", "---", *["--:"] * 4)
    for case, build in cases.items():
        for name, solver in solvers.items():
            model = build()
            start = time.perf_counter()
            plan, bound = (float("nan") if value is None else value for value in solver(model, flags))
            seconds = time.perf_counter() - start
            line(case, name, f"{plan:.8g}", f"{bound:.8g}", f"{abs(1 - bound / plan):.2%}", f"{seconds:.0f}")


if __name__ == "__main__":
    main()
