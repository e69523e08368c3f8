"""IDAES flowsheets: dynamic saponification tanks that share steam, and a steady train to join or to cut.

They need the `idaes` extra, but none of IDAES's executables.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR, Heater
from pyomo.network import Arc

import pyomo_share as ps

FEED = {
    "H2O": 55388.0,
    "NaOH": 100.0,
    "EthylAcetate": 100.0,
    "SodiumAcetate": 1e-8,
    "Ethanol": 1e-8,
}  # mol/m3
TANKS = [(1e-3, 2e-3), (1.5e-3, 1e-3), (0.5e-3, 1.5e-3)]  # flow in m3/s, volume in m3
STEAM = 1.5e5  # W


def start_at_feed(port, flow):
    port.flow_vol[:].value, port.temperature[:].value, port.pressure[:].value = flow, 303.15, 101325
    for name, concentration in FEED.items():
        port.conc_mol_comp[:, name].value = concentration


def saponification(**time):
    """A model with an empty flowsheet `fs` and its property packages."""
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(**time)
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(property_package=fs.thermo)
    return m


def tanks():
    m = saponification(dynamic=True, time_set=[0, 4], time_units=pyo.units.s)
    fs = m.fs
    fs.tank = CSTR(
        range(len(TANKS)),
        property_package=fs.thermo,
        reaction_package=fs.kinetics,
        has_holdup=True,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4, wrt=fs.time)

    for tank, (flow, volume) in zip(fs.tank.values(), TANKS, strict=True):
        start_at_feed(tank.inlet, flow)
        start_at_feed(tank.outlet, flow)
        tank.inlet.fix()
        tank.volume.fix(volume)
        tank.heat_duty[:].setlb(0)
        tank.heat_duty[0].fix(0)
        tank.outlet.temperature[:].setub(345)
        # Each tank starts at its steady state without heating.
        tank.control_volume.material_accumulation[0, :, :].fix(0)
        tank.control_volume.energy_accumulation[0, :].fix(0)

    outlets = [tank.outlet for tank in fs.tank.values()]
    made = sum(o.flow_vol[t] * o.conc_mol_comp[t, "Ethanol"] for o in outlets for t in fs.time)
    fs.ethanol = pyo.Objective(expr=made, sense="maximize")
    fs.steam = pyo.Constraint(
        fs.time, rule=lambda fs, t: sum(b.heat_duty[t] for b in fs.tank.values()) <= STEAM
    )
    return m


def train(flow):
    """A heater and two tanks in series, which make as much ethanol as they can below 345 K."""
    m = saponification(dynamic=False)
    fs = m.fs
    packages = {"property_package": fs.thermo, "reaction_package": fs.kinetics, "has_heat_of_reaction": True}
    fs.heater, fs.first, fs.second = Heater(property_package=fs.thermo), CSTR(**packages), CSTR(**packages)
    fs.hot = Arc(source=fs.heater.outlet, destination=fs.first.inlet)
    fs.middle = Arc(source=fs.first.outlet, destination=fs.second.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    for unit in fs.heater, fs.first, fs.second:
        start_at_feed(unit.inlet, flow)
        start_at_feed(unit.outlet, flow)
    fs.heater.inlet.fix()
    fs.heater.heat_duty.setlb(0)
    fs.first.volume.fix(1e-3)
    fs.second.volume.fix(1e-3)
    product = fs.second.outlet
    product.temperature[0].setub(345)
    fs.ethanol = pyo.Objective(
        expr=product.flow_vol[0] * product.conc_mol_comp[0, "Ethanol"], sense="maximize"
    )
    return m


def main():
    model = tanks()
    print("Suggested:", [row.name for row in ps.suggest(model)])
    ps.share(model.fs.steam)
    share = pyo.SolverFactory("dual_share").solve(model, check=True).share
    print(share, "Heat in W:", share.usage.round().to_string(), sep="\n\n")
    return share


if __name__ == "__main__":
    main()
