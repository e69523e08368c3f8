"""Semi-batch reactors on one feed line: the case study of Maxeiner and Engell (2020).

The parameters are a reconstruction, since the paper's Table 1 was not at hand. The kinetics and the
initial state are the values usually given for this benchmark, recalled and not checked against a source.
The volume limit, the feed limit and the target were fitted to what the paper's text states.
"""

import argparse
from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_share as ps

RATE = 0.0482  # l/(mol h)
TARGET = 1.2  # mol of C


def reactor(b, start, hours, k, cB0=0.63, V0=0.7, cB_in=2.0, V_max=1.5, u_max=0.025):
    """A + B -> C, with B dosed at the rate u. The limit on cB keeps a cooling failure safe."""
    b.t = ContinuousSet(bounds=(start, start + hours))
    b.u = pyo.Var(b.t, bounds=(0, u_max), initialize=0.005)
    b.cA = pyo.Var(b.t, initialize=2.0)
    b.cB = pyo.Var(b.t, bounds=(None, 0.63), initialize=cB0)
    b.V = pyo.Var(b.t, bounds=(None, V_max), initialize=V0)
    b.dcA, b.dcB, b.dV = DerivativeVar(b.cA), DerivativeVar(b.cB), DerivativeVar(b.V)
    for state in b.cA, b.cB, b.V:
        state[start].fix()

    @b.Constraint(b.t)
    def balance_A(b, t):
        return b.dcA[t] == -k * b.cA[t] * b.cB[t] - b.u[t] / b.V[t] * b.cA[t]

    @b.Constraint(b.t)
    def balance_B(b, t):
        return b.dcB[t] == -k * b.cA[t] * b.cB[t] + b.u[t] / b.V[t] * (cB_in - b.cB[t])

    @b.Constraint(b.t)
    def volume(b, t):
        return b.dV[t] == b.u[t]

    @b.Expression(b.t)
    def nC(b, t):
        return 2.0 * V0 - b.cA[t] * b.V[t]


def plant(starts, dt=4, capacity=0.05, rates=None, free=False, **recipe):
    """Reactors that start at `starts`, in steps of `dt` hours, and each maximise their throughput."""
    m = pyo.ConcreteModel()
    m.capacity = pyo.Param(initialize=capacity, mutable=True)
    m.feed = ps.SharedResource(capacity=m.capacity)
    m.reactor = pyo.Block(range(len(starts)))
    for i, b in m.reactor.items():
        reactor(b, starts[i] * dt, 96 if free else 80, rates[i] if rates else RATE, **recipe)
        ps.subsystem(
            b,
            time=b.t,
            controls=[b.u],
            final_cost=lambda b, t: -b.nC[t] / (t - b.t.first()),
            until=(lambda b, t: b.nC[t] >= TARGET) if free else None,
        )
        m.feed.draw(b.u)
    pyo.TransformationFactory("share.discretize").apply_to(m, dt=dt, elements=max(1, dt // 4))
    return m


def fleet(n):
    """`n` unequal reactors with staggered starts."""
    rates = [RATE * (0.8 + 0.4 * (i * 0.6180339887 % 1)) for i in range(n)]
    return plant([i % 5 for i in range(n)], capacity=0.05 * n / 3, rates=rates)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, nargs="+", default=[0, 1, 2], help="in steps of 4 h")
    parser.add_argument("--method", default="admm")
    parser.add_argument("--backend", default="simultaneous")
    parser.add_argument("--free", nargs="?", const="adapt", help="free final times: adapt or search")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="save plots there")
    flags = parser.parse_args(arguments)

    model = plant(flags.starts, free=bool(flags.free))
    solver = pyo.SolverFactory("dual_share", method=flags.method, backend=flags.backend)
    try:
        share = solver.solve(model, final_times=flags.free, check=True, progress=True).share
    except ps.ShareError as error:
        parser.error(str(error))
    print(share)
    print("\nFeed in l/h, and its price:")
    print(share.usage.join(share.prices["price"]).round(6).to_string())
    print("\nFinal times in h:", share.final_times)
    if flags.plots:
        flags.plots.mkdir(parents=True, exist_ok=True)
        share.plot_usage().savefig(flags.plots / "usage.png")
        share.plot_trajectories("u", "cA", "cB", "V").savefig(flags.plots / "trajectories.png")
        share.plot_history().savefig(flags.plots / "history.png")
    return share


if __name__ == "__main__":
    raise SystemExit(main().status != "optimal")
