"""Three companies on one feed line, each with a reactor that it shows to nobody.

On a real site the coordinator and each owner have a host of their own. Here they are four processes.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
from reactors import plant

import pyomo_share as ps

STARTS = {"north": 0, "south": 1, "east": 2}  # in steps of 4 h
METHODS = ["subgradient", "admm", "aladin", "interior_point"]
PROCESSES = multiprocessing.get_context("spawn")


def owner(invitation, start):
    model = plant([start], capacity=0)  # it draws feed, and brings none
    return (
        pyo.SolverFactory("dual_share")
        .solve(model, join=invitation, allow=METHODS, timelimit=300)
        .share.objective
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="admm", choices=METHODS)
    flags = parser.parse_args(arguments)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(len(STARTS), PROCESSES) as hosts,
        ps.Coordinator(folder, owners=STARTS, limits={"feed": 0.05}, address="127.0.0.1:0") as site,
    ):
        running = hosts.map(owner, [Path(folder, f"{name}.json") for name in STARTS], STARTS.values())
        share = site.solve(method=flags.method, timelimit=300, progress=True)
        objectives = dict(zip(STARTS, running, strict=True))

    print(share)
    print(f"\nFeed in l/h, and its price:\n{share.usage.round(6).join(share.prices['price']).to_string()}")
    print(f"\nBills:\n{share.bills.to_string()}\n")
    for name, objective in objectives.items():
        print(f"Only {name} knows its objective: {objective:.6g}")
    return share, objectives


if __name__ == "__main__":
    raise SystemExit(main()[0].status != "optimal")
