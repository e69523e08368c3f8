"""A chemical site: steam and power must balance, and CO2 beyond the allowance needs certificates."""

import pyomo.environ as pyo

import pyomo_share as ps

# name: margin in EUR/t, capacity in t/h, and for each tonne: steam in t, power in MWh, CO2 in t
PLANTS = {
    "ammonia": (160, 40, 0.8, 0.1, 1.2),
    "chlorine": (300, 20, 0.3, 2.0, 0.0),
    "polymer": (220, 25, 2.0, 0.4, 0.2),
}


def site():
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(list(PLANTS))
    for name, b in m.plant.items():
        margin, capacity, steam, power, co2 = PLANTS[name]
        b.output = pyo.Var(bounds=(0, capacity))
        b.steam, b.power, b.co2 = (pyo.Expression(expr=rate * b.output) for rate in (steam, power, co2))
        b.profit = pyo.Objective(expr=margin * b.output * (1 - 0.25 * b.output / capacity), sense="maximize")

    chp = m.cogeneration = pyo.Block()
    chp.fuel = pyo.Var(bounds=(0, 150))  # MW
    chp.steam, chp.power = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    chp.energy = pyo.Constraint(expr=0.7 * chp.steam + chp.power <= 0.9 * chp.fuel - 1e-3 * chp.fuel**2)
    chp.turbine = pyo.Constraint(expr=chp.power <= 0.4 * chp.fuel)

    m.grid = pyo.Var(bounds=(-10, 10))  # MW bought
    m.certificates = pyo.Var(bounds=(0, None))  # t/h bought
    m.purchases = pyo.Objective(expr=-30 * chp.fuel - 90 * m.grid - 70 * m.certificates, sense="maximize")

    plants = list(m.plant.values())
    m.steam = pyo.Constraint(expr=sum(b.steam for b in plants) - chp.steam == 0)
    m.power = pyo.Constraint(expr=sum(b.power for b in plants) - chp.power - m.grid == 0)
    m.co2 = pyo.Constraint(expr=sum(b.co2 for b in plants) + 0.2 * chp.fuel - m.certificates <= 30)
    ps.share(m.steam, m.power, m.co2)
    return m


def main():
    model = site()
    print(ps.describe(model), end="\n\n")
    share = pyo.SolverFactory("dual_share").solve(model, check=True).share
    print(
        share,
        share.usage.round(2).to_string(),
        "Bills in EUR/h:",
        share.bills.round().to_string(),
        sep="\n\n",
    )
    return share


if __name__ == "__main__":
    main()
