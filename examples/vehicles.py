"""Electric vehicles behind one transformer, planned again each hour as new ones arrive.

The depot has time for only a few rounds, so it acts on a plan that fits the transformer, optimal or not.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_share as ps

# name: arrival and departure in h after noon, and the energy wanted in kWh
VEHICLES = {"van": (0, 10, 60), "taxi": (2, 8, 40), "estate": (3, 12, 50), "compact": (5, 12, 30)}
CHARGER, EFFICIENCY = 11, 0.95  # kW
WEAR = 0.002  # EUR/(kW^2 h)
ROUNDS = 4


def tariff(t):
    """EUR/kWh, dearest at 18:00."""
    return 0.2 + 0.1 * math.exp(-(((t - 6) / 2) ** 2))


def headroom(t):
    """The kW that the households leave of the transformer."""
    return 18 if 5 <= t <= 8 else 28


def depot(now, charged):
    """The vehicles that are plugged in now, each with the kWh that it has got so far."""
    m = pyo.ConcreteModel()
    m.transformer = ps.SharedResource(capacity=headroom)
    m.vehicle = pyo.Block([name for name, (arrival, end, _) in VEHICLES.items() if arrival <= now < end])
    for name, b in m.vehicle.items():
        _, departure, wanted = VEHICLES[name]
        b.t = ContinuousSet(bounds=(now, departure))
        b.power = pyo.Var(b.t, bounds=(0, CHARGER))
        b.energy = pyo.Var(b.t)
        b.rate = DerivativeVar(b.energy)
        b.energy[now].fix(charged[name])
        b.charging = pyo.Constraint(b.t, rule=lambda b, t: b.rate[t] == EFFICIENCY * b.power[t])
        b.ready = pyo.Constraint(expr=b.energy[departure] >= wanted)
        ps.subsystem(
            b,
            time=b.t,
            controls=[b.power],
            running_cost=lambda b, t: tariff(t) * b.power[t] + WEAR * b.power[t] ** 2,
        )
        m.transformer.draw(b.power)
    pyo.TransformationFactory("share.discretize").apply_to(m, dt=1)
    return m


def main():
    solver, charged, plans = pyo.SolverFactory("dual_share"), dict.fromkeys(VEHICLES, 0.0), []
    for now in range(12):
        m = depot(now, charged)
        # Last hour's prices are a good start.
        share = solver.solve(m, max_rounds=ROUNDS, anytime=True, warmstart=True, check=True).share
        if share.status not in ("optimal", "feasible"):
            raise SystemExit(share.message)
        plans.append(share)
        charged |= {name: b.energy[now + 1].value for name, b in m.vehicle.items()}
        powers = ", ".join(f"{name} {b.power[now].value:.1f}" for name, b in m.vehicle.items())
        congestion = share.prices["price_per_time"].iloc[0]
        print(f"{12 + now}:00  {share.status:8}  congestion {congestion:.3f} EUR/kWh  kW: {powers}")
    print("Charged in kWh:", {name: round(energy, 1) for name, energy in charged.items()})
    return plans, charged


if __name__ == "__main__":
    main()
