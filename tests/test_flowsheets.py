"""Flowsheets of pyomo.network and of the real IDAES."""

import flowsheet
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.core.util.scaling import constraint_scaling_transform
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR, Heater
from pyomo.network import Arc, Port
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from support import ROBUST, objective, optimum, solve, with_duals

import pyomo_share as ps


def pipeline():
    """A well that costs x^2 feeds a plant that earns 6 x, so 3 flow at a price of 6."""
    m = with_duals(pyo.ConcreteModel())
    m.well, m.plant = pyo.Block(), pyo.Block()
    for b in m.well, m.plant:
        b.flow = pyo.Var(bounds=(0, 10))
        b.port = Port(initialize={"flow": b.flow})
    m.cost = pyo.Objective(expr=m.well.flow**2 - 6 * m.plant.flow)
    m.pipe = Arc(source=m.well.port, destination=m.plant.port)
    return m


@pytest.mark.parametrize("method", ROBUST)
def test_a_flowsheet_is_cut_at_a_shared_arc(method):
    m = pipeline()
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    ps.share(m.pipe)
    assert optimum(m, method=method).subsystems == ["well", "plant"]
    assert (m.plant.flow.value, m.dual[m.pipe_expanded.flow_equality]) == approx((3, 6), rel=1e-4)


def test_an_arc_that_was_never_expanded_is_an_error():
    m = pipeline()
    with pytest.raises(ps.ShareError, match=r"pipe.*expand_arcs"):
        ps.share(m.pipe)
    with pytest.raises(ps.ShareError, match=r"pipe.*expand_arcs"):
        solve(m, method="monolithic")


@pytest.fixture(scope="module")
def reference():
    """From an executable that shares no code with this package."""
    m = flowsheet.tanks()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    return objective(m)


@pytest.mark.parametrize("method", ROBUST)
def test_a_dynamic_idaes_flowsheet(method, reference):
    m = flowsheet.tanks()
    components = [c.name for c in m.component_objects()]
    ps.share(m.fs.steam)
    share = optimum(m, method=method)
    assert objective(m) == approx(reference, rel=1e-4)
    assert share.subsystems == [f"fs.tank[{i}].control_volume" for i in range(3)]
    assert share.prices["binding"].all()
    assert [c.name for c in m.component_objects()] == components


def test_the_example_can_be_shot_by_following_the_advice(reference):
    m = flowsheet.tanks()
    ps.share(m.fs.steam)
    with pytest.raises(ps.ShareError, match=r"Call ps\.subsystem"):
        solve(m, backend="shooting")
    for tank in m.fs.tank.values():
        ps.subsystem(tank, time=m.fs.time, controls=[tank.heat_duty])
    with pytest.raises(ps.ShareError, match="fix its outflow"):
        solve(m, backend="shooting")
    for tank in m.fs.tank.values():
        tank.outlet.flow_vol.fix(), tank.volume.unfix(), tank.volume[0].fix()
    share = optimum(m, backend="shooting")
    assert share.objective == approx(reference, rel=1e-2)  # the reference takes four steps of backward Euler

    assert set(share.prices["unit"]) == {"W"} and set(share.prices["price_unit"]) == {"mol/s per W"}
    figure = share.plot_trajectories(
        "heat_duty", "outlet.temperature", m.fs.tank[0].outlet.conc_mol_comp[:, "NaOH"]
    )
    assert [(axes.get_title(), axes.get_ylabel()) for axes in figure.axes] == [
        ("heat_duty", "[W]"),
        ("outlet.temperature", "[K]"),
        ("outlet.conc_mol_comp[NaOH]", "[mol/m^3]"),
    ]
    assert figure.axes[0].get_xlabel() == "time [s]"


def trains():
    """Two heaters, each before a reactor, on one steam header."""
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(property_package=fs.thermo)
    fs.heater = Heater([1, 2], property_package=fs.thermo)
    fs.tank = CSTR(
        [1, 2], property_package=fs.thermo, reaction_package=fs.kinetics, has_heat_of_reaction=True
    )
    fs.pipe = Arc([1, 2], rule=lambda fs, i: (fs.heater[i].outlet, fs.tank[i].inlet))
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    for i, heater in fs.heater.items():
        for port in heater.inlet, heater.outlet, fs.tank[i].inlet, fs.tank[i].outlet:
            flowsheet.start_at_feed(port, i * 1e-3)
        heater.inlet.fix(), heater.heat_duty.setlb(0), fs.tank[i].volume.fix(1e-3)
    made = sum(tank.outlet.flow_vol[0] * tank.outlet.conc_mol_comp[0, "Ethanol"] for tank in fs.tank.values())
    fs.ethanol = pyo.Objective(expr=made, sense="maximize")
    fs.steam = pyo.Constraint(expr=sum(heater.heat_duty[0] for heater in fs.heater.values()) <= 1e5)
    ps.share(fs.steam)
    return m


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("cut", [False, True], ids=["whole trains", "cut at the streams"])
def test_steady_trains(cut, method):
    m, whole = trains(), trains()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(whole))
    if cut:
        ps.share(m.fs.pipe)
    assert len(optimum(m, method=method).subsystems) == (4 if cut else 2)
    assert objective(m) == approx(objective(whole), rel=1e-4)


def test_a_stream_table_and_one_unit_for_idaes_diagnostics():
    m = trains()
    for row in m.fs.pipe_expanded[1].temperature_equality.values():
        constraint_scaling_transform(row, 0.01)
    ps.share(m.fs.pipe)
    share = optimum(m, method="aladin")
    temperature = share.streams.loc["fs.pipe[1]", "temperature[0.0]"]
    assert (temperature["source"], temperature["destination"]) == approx(
        2 * [m.fs.tank[1].inlet.temperature[0].value]
    )
    assert (temperature["unit"], temperature["price_unit"]) == ("K", "mol/s per K")
    # A kelvin is worth the steam that it takes: flow times density times heat capacity.
    assert temperature["price"] == approx(
        share.prices.loc["fs.steam", "price"] * 1e-3 * 55388 * 75.327, rel=1e-3
    )

    tank = share.subsystem_model("fs.tank[1].control_volume")
    assert degrees_of_freedom(tank) == 8  # its inlet
    assert_units_consistent(tank.priced)


def test_suggest_finds_the_steam_of_an_idaes_flowsheet():
    assert [row.name for row in ps.suggest(flowsheet.tanks())] == ["fs.steam"]


def test_an_idaes_input_that_is_fixed_at_some_times_only():
    m = flowsheet.tanks()
    ps.share(m.fs.steam)
    m.fs.tank[1].inlet.temperature[2].unfix()
    with pytest.warns(ps.ShareWarning, match=r"tank\[1\].*temperature"):
        ps.describe(m)
