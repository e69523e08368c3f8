"""Heat pumps that are either on or off, in a street whose transformer cannot feed them all at once."""

import argparse

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_share as ps

COMFORT, WARMEST = 20, 23  # degrees above the outside
HEATING = 0.75  # K/kWh
DISCOMFORT = 1.0  # EUR/(K h)
HEADROOM = 0.55 * 3.5  # kW of the transformer for each home


def tariff(t):
    """EUR/kWh."""
    return 0.4 if 3 < t <= 6 else 0.2


def home(b, hours, rating, leak, start):
    """A pump of `rating` kW, in a house that loses the share `leak` of its warmth in an hour."""
    b.t = ContinuousSet(bounds=(0, hours))
    b.on = pyo.Var(b.t, domain=pyo.Binary)
    b.power = pyo.Expression(b.t, rule=lambda b, t: rating * b.on[t])
    b.temperature = pyo.Var(b.t, bounds=(None, WARMEST), initialize=COMFORT)
    b.shortfall = pyo.Var(b.t, domain=pyo.NonNegativeReals)
    b.rate = DerivativeVar(b.temperature)
    b.temperature[0].fix(start)
    b.heat = pyo.Constraint(
        b.t, rule=lambda b, t: b.rate[t] == HEATING * b.power[t] - leak * b.temperature[t]
    )
    b.comfort = pyo.Constraint(b.t, rule=lambda b, t: b.temperature[t] + b.shortfall[t] >= COMFORT)
    ps.subsystem(
        b,
        time=b.t,
        controls=[b.on],
        running_cost=lambda b, t: tariff(t) * b.power[t] + DISCOMFORT * b.shortfall[t],
    )


def street(homes, hours=8):
    """No two homes are alike. Each pump can switch every half hour."""
    m = pyo.ConcreteModel()
    m.transformer = ps.SharedResource(capacity=HEADROOM * homes)
    m.home = pyo.Block(range(homes))
    for i, b in m.home.items():
        size, draught = i * (5**0.5 - 1) / 2 % 1, i * 2**0.5 % 1  # spread evenly between 0 and 1
        home(b, hours, rating=3 + size, leak=0.05 + 0.03 * draught, start=19.5 + 1.5 * size)
        m.transformer.draw(b.power)
    pyo.TransformationFactory("share.discretize").apply_to(m, dt=0.5, ncp=2)
    return m


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=30)
    parser.add_argument("--hours", type=int, default=4)
    parser.add_argument("--gap", type=float, default=0.02)
    flags = parser.parse_args(arguments)
    m = street(flags.homes, flags.hours)
    share = pyo.SolverFactory("dual_share").solve(m, gap=flags.gap).share
    print(share)
    ends = [k / 2 for k in range(1, 2 * flags.hours + 1)]
    for b in m.home.values():
        schedule = "".join("#" if b.on[t].value else "." for t in ends)
        print(
            f"{b.name:9} {schedule}  bill {share.bills[b.name]:5.2f}  owed {share.side_payments[b.name]:4.2f}"
        )
    return m, share


if __name__ == "__main__":
    main()
