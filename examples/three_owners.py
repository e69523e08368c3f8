"""Three companies on one feed line, each with a reactor that it shows to nobody.

On a real site each function below runs on a host of its own. Here they are four processes on this one.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import pyomo.environ as pyo
from reactors import plant

import pyomo_share as ps

STARTS = {"north": 0, "south": 1, "east": 2}  # in steps of 4 h


def owner(name, invitation):
    model = plant([STARTS[name]], capacity=0)  # it draws feed, and brings none
    methods = ["subgradient", "admm", "aladin", "interior_point"]
    share = pyo.SolverFactory("dual_share").solve(model, join=invitation, allow=methods, timelimit=300).share
    print(f"{name} alone knows its objective, {share.objective:.6g}. Its bill is {share.bills.sum():.4g}.")


def coordinator(folder, method):
    with ps.Coordinator(folder, owners=STARTS, limits={"feed": 0.05}, address="127.0.0.1:0") as site:
        spawn = multiprocessing.get_context("spawn").Process
        processes = [spawn(target=owner, args=(name, Path(folder, f"{name}.json"))) for name in STARTS]
        for process in processes:
            process.start()
        share = site.solve(method=method, timelimit=300, progress=True)
    for process in processes:
        process.join()
    return share


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--method", default="admm", choices=["subgradient", "admm", "aladin", "interior_point"]
    )
    flags = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        share = coordinator(folder, flags.method)
    print(f"\nThe coordinator knows only this.\n{share}")
    print(f"\nFeed in l/h, and its price:\n{share.usage.round(6).join(share.prices['price']).to_string()}")
    print(f"\nBills:\n{share.bills.to_string()}")
    return share


if __name__ == "__main__":
    raise SystemExit(main().status != "optimal")
