"""The paper's comparison: objective, rounds, coordinated intervals and time, for each scenario and method."""

import argparse
import itertools
import statistics
import sys
import time
from pathlib import Path

import pyomo.environ as pyo

sys.path.insert(0, str(Path(__file__).parents[1]))
from reactors import plant

METHODS = ["monolithic", "subgradient", "admm", "aladin", "interior_point"]


def scenarios(steps):
    """All starts within 16 h of the first, for each step length."""
    for dt in steps:
        for later in itertools.combinations_with_replacement(range(16 // dt + 1), 2):
            yield (0, *later), dt


def solve(model, method, **settings):
    """The result, and the seconds that it took."""
    start, tol = time.perf_counter(), 1e-4 if method == "subgradient" else None
    results = pyo.SolverFactory("dual_share").solve(model, method=method, tol=tol, **settings)
    pyo.assert_optimal_termination(results)
    return results.share, time.perf_counter() - start


def line(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def fixed_times(methods, backend):
    line("starts", "dt", "objective", "coordinated intervals", *methods)
    line(*["--:"] * (4 + len(methods)))
    runs = {method: [] for method in methods}
    for starts, dt in scenarios([4, 8, 16]):
        solved = [solve(plant(starts, dt), method, backend=backend) for method in methods]
        first = solved[0][0]
        for method, (share, seconds) in zip(methods, solved, strict=True):
            runs[method].append((share.rounds, seconds, abs(share.objective / first.objective - 1)))
        cells = [f"{share.rounds} ({seconds:.1f} s)" for share, seconds in solved]
        line(list(starts), dt, f"{first.objective:.7f}", first.prices["binding"].sum(), *cells)
    print()
    line("method", "median rounds", "most rounds", "median seconds", f"largest gap to {methods[0]}")
    line("---", *["--:"] * 4)
    for method, records in runs.items():
        rounds, seconds, gaps = zip(*records, strict=True)
        line(
            method,
            f"{statistics.median(rounds):g}",
            max(rounds),
            f"{statistics.median(seconds):.2f}",
            f"{max(gaps):.0e}",
        )


def free_times(methods, backend):
    line(
        "starts",
        "method",
        *(f"{rule}: {what}" for rule in ("adapt", "search") for what in ("objective", "intervals", "rounds")),
    )
    line(*["--:"] * 8)
    for (starts, dt), method in itertools.product(scenarios([4]), methods):
        cells = []
        for rule in "adapt", "search":
            share, seconds = solve(plant(starts, dt, free=True), method, backend=backend, final_times=rule)
            intervals = [
                round(end / dt) - start for end, start in zip(share.final_times.values(), starts, strict=True)
            ]
            cells += [f"{share.objective:.7f}", intervals, f"{share.rounds} ({seconds:.1f} s)"]
        line(list(starts), method, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--backend", default="simultaneous")
    parser.add_argument("--free", action="store_true", help="free final times")
    flags = parser.parse_args()
    (free_times if flags.free else fixed_times)(flags.methods, flags.backend)
