"""How flowsheets and sites are grouped and named, and where they could be cut."""

import logging

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet
from pyomo.network import Arc, Port
from pytest import approx
from site_models import line, plants_with_fixed_costs
from support import optimum, wishes

import pyomo_share as ps


def names(components):
    return [component.name for component in components]


def subsystems(model):
    return list(ps.describe(model).subsystems.index)


def test_pieces_that_use_no_shared_row_belong_to_their_plant():
    share = optimum(plants_with_fixed_costs(pyo.ConcreteModel()))
    assert (share.subsystems, share.objective) == (["plant[1]", "plant[2]"], approx(28, rel=1e-4))


def test_a_plant_that_shares_nothing_stays_its_own():
    m = plants_with_fixed_costs(pyo.ConcreteModel())
    m.island = pyo.Block()
    m.island.x = pyo.Var()
    m.island.cost = pyo.Objective(expr=m.island.x**2)
    assert subsystems(m) == ["plant[1]", "plant[2]", "island"]


def test_each_end_of_a_cut_is_one_subsystem_named_after_its_units():
    m = line(pyo.ConcreteModel(), 6)
    m.density = pyo.Var()
    m.feed = pyo.Constraint(expr=m.density == 2)
    ps.share(m.pipe[1])
    assert subsystems(m) == ["unit[0]+unit[1]", "unit[2]+unit[3]+2 more"]


@pytest.mark.parametrize(("parts", "pipes"), [(None, [3]), (2, [3]), (4, [1, 3, 5]), (8, range(7))])
def test_a_flowsheet_is_cut_evenly_at_arcs(parts, pipes):
    m = line(pyo.ConcreteModel(), 8)
    assert names(ps.suggest(m, parts)) == [f"pipe[{k}]" for k in pipes]


def test_a_model_that_splits_gets_more_cuts_only_on_request():
    m = line(pyo.ConcreteModel(), 6)
    ps.share(m.pipe[1])
    assert ps.suggest(m) == []
    assert names(ps.suggest(m, parts=3)) == ["pipe[3]"]


def test_a_site_is_cut_between_its_flowsheets_first():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    line(m.a, 6), line(m.b, 2)
    m.supply = pyo.Constraint(expr=m.a.unit[0].flow["in"] + m.b.unit[0].flow["in"] == 2)
    assert names(ps.suggest(m)) == ["supply"]
    assert names(ps.suggest(m, parts=3)) == ["supply", "a.pipe[2]"]


def test_units_that_another_row_ties_stay_together():
    m = line(pyo.ConcreteModel())
    m.spec = pyo.Constraint(expr=m.unit[1].flow["in"] * m.unit[2].flow["in"] <= 9)
    with pytest.warns(ps.ShareWarning, match="No cut into 4 sub-systems.*gives 3"):
        assert names(ps.suggest(m, parts=4)) == ["pipe[0]", "pipe[2]"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.data())
def test_any_network_of_units_is_cut_into_the_wanted_number_of_parts(data):
    size = data.draw(st.integers(2, 9))
    unit = st.integers(0, size - 1)
    pairs = [(data.draw(st.integers(0, k - 1)), k) for k in range(1, size)]
    pairs += data.draw(st.lists(st.tuples(unit, unit).filter(lambda p: p[0] != p[1]), max_size=4))
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(size))
    for k, b in m.unit.items():
        ends = [j for j, pair in enumerate(pairs) if k in pair]
        b.flow = pyo.Var(ends)
        b.port = Port(ends, rule=lambda b, j: {"flow": b.flow[j]})
        b.balance = pyo.Constraint(expr=sum(b.flow.values()) <= 1)
    m.pipe = Arc(range(len(pairs)), rule=lambda m, j: tuple(m.unit[k].port[j] for k in pairs[j]))
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    parts = data.draw(st.integers(2, size))
    ps.share(*ps.suggest(m, parts))
    assert len(subsystems(m)) == parts


@pytest.mark.parametrize("parts", [1, 2.5, "two"])
def test_a_bad_number_of_parts(parts):
    with pytest.raises(ps.ShareError, match="parts is the number"):
        ps.suggest(wishes(), parts)


def test_a_union_of_sets_logs_nothing(caplog):
    m = wishes()
    m.t = ContinuousSet(initialize=[0, 1])
    m.ions, m.solvents = pyo.Set(initialize=["Na"]), pyo.Set(initialize=["H2O"])
    m.amount, m.feed = pyo.Var(m.t, m.ions | m.solvents), pyo.Var(m.ions | m.solvents)
    m.feed.fix(1)
    m.held = pyo.Constraint(m.t, m.ions | m.solvents, rule=lambda m, t, i: m.amount[t, i] == t * m.feed[i])
    with caplog.at_level(logging.WARNING):
        ps.describe(m)
        assert list(optimum(m).trajectories["amount[:,Na]"]) == approx([0, 1])
    assert not caplog.records
