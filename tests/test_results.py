"""Tables, the summary and plots."""

import io
import pickle
import re
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from dynamic_models import discretize, tanks
from pytest import approx
from site_models import line
from support import optimum, solve, wishes

import pyomo_share as ps


@pytest.fixture(scope="module")
def share():
    """Two tanks run over 0-4 and 2-6. Where both run they get 1 each, at 2 per unit of time."""
    return optimum(discretize(tanks(), dt=2), method="aladin")


def test_prices(share):
    prices = share.prices
    assert list(prices.index) == ["water.limit[2.0]", "water.limit[4.0]", "water.limit[6.0]"]
    assert (set(prices["resource"]), list(prices["time"])) == ({"water"}, [2, 4, 6])
    assert list(prices["price"]) == approx([0, 4, 0], abs=1e-2)
    assert list(prices["price_per_time"]) == approx([0, 2, 0], abs=1e-2)
    assert prices["binding"].iloc[1]


def test_usage_and_bills(share):
    assert share.usage.to_numpy() == approx(np.array([[2, 0], [1, 1], [0, 2]]), abs=1e-2)
    assert share.bills.to_dict() == approx({"tank[0]": 4, "tank[1]": 4}, abs=2e-2)


def test_trajectories(share):
    table = share.trajectories
    assert list(table.loc[[0, 2, 4], "tank[0].x"]) == approx([0, 4, 6], abs=1e-2)
    assert np.isnan(table.loc[6, "tank[0].x"])
    assert share.final_times == {"tank[0]": 4, "tank[1]": 6}


def test_history(share):
    assert list(share.history.index) == list(range(1, share.rounds + 1))
    assert share.history["stationarity"].iloc[0] > 0.1 > 1e-5 > share.history["stationarity"].iloc[-1]
    assert list(share.price_history.iloc[-1]) == list(share.prices["price"])


def test_summary():
    assert str(optimum(wishes(), method="monolithic")).splitlines()[1:] == [
        "objective 28 after 1 round of monolithic, 3 sub-systems",
        "limit binds, price 8",
    ]


def test_prices_do_not_depend_on_the_sense_and_constants_stay_in_the_row():
    m = wishes()
    m.cost.set_value(-m.cost.expr), m.cost.set_sense(pyo.maximize)
    m.limit.set_value(sum(m.x.values()) + 4 <= 10)
    assert list(optimum(m).prices.loc["limit", ["price", "use", "upper"]]) == approx([8, 10, 10], rel=1e-4)


def test_a_result_is_a_snapshot_and_pickles():
    m = wishes()
    share = optimum(m)
    m.capacity = 9
    optimum(m)
    copy = pickle.loads(pickle.dumps(share))
    assert list(copy.variables["value"]) == approx([-1, 2, 5], abs=1e-3)
    assert str(copy) == str(share)


def texts(figure):
    figure.savefig(io.BytesIO())
    return {text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))}


def test_plots(share):
    assert {"water", "tank[0]", "limit", "price per unit of time"} <= texts(share.plot_usage())
    assert {"u", "x", "tank[1]", "limit"} <= texts(share.plot_trajectories())
    assert {"feasibility", "price"} <= texts(share.plot_history())
    assert {"admm", "aladin"} <= texts(ps.plot_comparison([solve(wishes()), share]))


def test_use_is_stacked(share):
    steps = [patch.get_data().values for patch in share.plot_usage().axes[0].patches]
    assert np.max(steps[:-1], axis=0) == approx([2, 2, 2], abs=1e-2)


def test_names_stay_text_and_many_subsystems_stay_legible():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([r"$\nonsense$", *map(str, range(40))])
    m._hidden = pyo.Var()
    wanted = [(x, 9 if k in (0, 41) else 1) for k, x in enumerate([*m.x.values(), m._hidden])]
    m.cost = pyo.Objective(expr=sum((x - wish) ** 2 for x, wish in wanted))
    m.total = pyo.Constraint(expr=sum(x for x, _ in wanted) <= 30)
    ps.share(m.total)
    shown = texts(optimum(m, method="aladin").plot_usage())
    assert {"_hidden", "35 others"} <= shown
    assert any("nonsense" in text for text in shown)


def test_the_last_iterate_of_a_failure_can_be_plotted():
    assert "water" in texts(solve(discretize(tanks(), dt=2), max_rounds=1).share.plot_usage())


def test_plots_say_what_is_missing(share, monkeypatch):
    with pytest.raises(ps.ShareError, match="Choose from: water"):
        share.plot_usage("steam")
    with pytest.raises(ps.ShareError, match="no trajectory level"):
        share.plot_trajectories("level")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ps.ShareError, match=r"pyomo_share\[plot\]"):
        share.plot_history()


def heaters(factor=1):
    """Each gains 1e-9 (4000 q - q^2) an hour from q watts. They get 1000 W each, at 2e-6 per W."""
    m, units = pyo.ConcreteModel(), pyo.units
    m.heat = pyo.Var(["<b>", "$b$"], units=units.kg * units.m**2 / units.s**3, initialize=1)
    m.gain = pyo.Objective(
        expr=sum(1e-9 * units.kg / units.hr / units.W**2 * (4000 * units.W - q) * q for q in m.heat.values()),
        sense="maximize",
    )
    m.steam = pyo.Constraint(expr=factor * sum(m.heat.values()) <= factor * 2000)
    ps.share(m.steam)
    return m


def test_prices_use_and_axes_carry_the_models_units():
    share = optimum(heaters())
    assert str(share).endswith("steam binds, price 2e-06 kg/h per W")
    assert set(share.variables["unit"]) == {"W"}
    assert {"use [W]", "steam\nprice 2e-06 kg/h per W"} <= texts(share.plot_usage())
    assert "price [kg/h per W]" in texts(share.plot_history())


def test_no_unit_is_claimed_where_a_bare_factor_may_convert_it():
    assert list(optimum(heaters(1e-3)).prices.loc["steam", ["unit", "price_unit"]]) == ["", ""]


def test_a_printed_table_has_small_prices_and_every_column():
    prices = optimum(heaters(), tol=1e-8).prices
    with pd.option_context("display.max_columns", 4):
        assert all(column in str(prices) for column in prices.columns)
    assert all("2e-06" in str(view) for view in (prices, prices["price"], prices[["use", "price"]]))
    assert pd.get_option("display.float_format") is None


def test_a_notebook_shows_names_as_text():
    m = heaters()
    for html in optimum(m)._repr_html_(), ps.describe(m)._repr_html_():
        assert "<table" in html and "heat[&lt;b&gt;]" in html and "[<b>]" not in html


def test_a_failed_run_names_the_rows_that_it_exceeds():
    m = wishes()
    m.roomy = pyo.Constraint(expr=sum(m.x.values()) <= 99)
    ps.share(m.roomy)
    share = solve(m, method="subgradient", max_rounds=1).share  # at no price they take 13
    assert share.prices["excess"].to_dict() == approx({"limit": 7, "roomy": 0})
    assert share.message.endswith("exceeded, the worst first: limit.")
    assert str(share).endswith("limit is exceeded, 7 above its limit")


def test_the_log_shows_the_largest_price_and_an_objective_that_is_known(capsys):
    m = wishes()
    m.cost.set_value(1 - m.cost.expr), m.cost.set_sense(pyo.maximize)
    for method, objective in ("monolithic", "-27"), ("admm", "-"):
        optimum(m, method=method, tee=True, tol=1e-7)
        lines = capsys.readouterr().out.splitlines()
        assert lines[4].split()[2:5] == ["objective", "largest", "price"]
        assert lines[-3].split()[2:4] == [objective, "8"]


def test_a_cut_has_a_stream_table():
    """At a flow of 1.5, one more costs the first two units 3 + 1."""
    m = line(pyo.ConcreteModel())
    ps.share(m.pipe[1])
    share = optimum(m)
    table = share.streams.loc["pipe[1]", ["source", "destination", "price"]]
    assert table.loc[["flow", "pressure"]].to_numpy() == approx(
        np.array([[1.5, 1.5, 4], [8, 8, 0]]), abs=1e-3
    )
    assert str(share).endswith("pipe[1] is cut: .streams has its 2 prices")
    m = line(pyo.ConcreteModel())
    ps.share(m.pipe[1])
    assert "pipe[1] is cut, and its ends still differ" in str(solve(m, max_rounds=1).share)


def test_a_static_resource_is_a_bar_for_each_subsystem():
    (axes,) = optimum(wishes()).plot_usage().axes
    assert [bar.get_width() for bar in axes.patches] == approx([-1, 2, 5, 6], abs=1e-3)
    assert [line.get_xdata()[0] for line in axes.lines] == [6]


def test_controls_are_steps_and_distant_bounds_are_left_out():
    m = discretize(tanks(), dt=2)
    m.tank[0].x.setub(1e4)
    control, state = optimum(m).plot_trajectories("u", "x").axes
    assert (control.lines[0].get_drawstyle(), state.lines[0].get_drawstyle()) == ("steps-pre", "default")
    assert (control.lines[-1].get_ydata()[0], state.get_ylim()[1] < 7) == (approx(2), True)


def test_a_trajectory_is_found_by_any_of_its_names():
    m = discretize(tanks(), dt=2)
    for b in m.tank.values():
        b.level = pyo.Reference(b.x[:])
    share = optimum(m)
    for wanted, count in ("level", 2), ("tank[1].level", 1), (m.tank[1].level, 1), (m.tank[:].x[:], 2):
        (axes,) = pickle.loads(pickle.dumps(share)).plot_trajectories(wanted).axes
        assert [line.get_ydata()[-1] for line in axes.lines] == approx(count * [6], abs=1e-2)


def test_long_titles_do_not_overprint():
    m = tanks()
    names = [f"material_accumulation_of_the_liquid_phase_in_the_control_volume_{k}" for k in range(3)]
    for name in names:
        m.tank[0].add_component(name, pyo.Var(m.tank[0].t, bounds=(1, 2)))
    discretize(m, dt=2)
    m.cost = pyo.Objective(expr=sum(v for name in names for v in m.tank[0].component(name).values()))
    figure = optimum(m).plot_trajectories(*names)
    figure.draw_without_rendering()
    boxes = [axes.title.get_window_extent() for axes in figure.axes]
    assert boxes[0].x1 < boxes[1].x0 and boxes[1].x1 < boxes[2].x0


def test_a_subsystem_as_a_model_of_its_own():
    m = wishes()
    m.cost.set_value(-m.cost.expr), m.cost.set_sense(pyo.maximize)
    share, before = optimum(m), [component.name for component in m.component_objects(active=True)]
    own = share.subsystem_model("x[1]")
    for price, best in (8, 2), (4, 3):
        assert own.priced.price["limit"].value == approx(price, rel=1e-4)
        pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(own))
        assert own.x[1].value == approx(best, abs=1e-3)
        own.priced.price["limit"] = 4
    assert [component.name for component in m.component_objects(active=True)] == before
    assert m.x[1].value == approx(2, abs=1e-3)


@pytest.mark.parametrize("block_solver", [None, "pounce"])
def test_a_look_inside_a_subsystem_that_fails(block_solver, capfd):
    m = wishes()
    m.impossible = pyo.Constraint(expr=m.x[1] ** 2 <= -1)
    share = solve(m, block_solver=block_solver).share
    log = share.subsystem_log("x[1]")
    assert "local infeasibility" in log and log.endswith("x[1]: infeasible")
    assert re.search(r"Optimal Solution Found.*x\[0\]: solved$", share.subsystem_log("x[0]"), re.DOTALL)
    rows = share.subsystem_model("x[1]").component_data_objects(pyo.Constraint, active=True)
    assert [row.name for row in rows] == ["impossible"]
    solve(m, block_solver=block_solver)
    assert capfd.readouterr().out == ""
    with pytest.raises(ps.ShareError, match=r"Choose from: x\[0\]"):
        share.subsystem_log("y")


def test_whole_units_leave_a_priced_row_unused_and_a_milp_has_no_prices():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(3), range(2), domain=pyo.Binary)
    m.gain = pyo.Objective(expr=sum((i + 1) * m.on[i, t] for i, t in m.on), sense="maximize")
    m.power = pyo.Constraint(range(2), rule=lambda m, t: sum(m.on[:, t]) <= 1.5)
    ps.share(m.power)
    assert str(optimum(m)).endswith("power is priced in 2 of 2 rows, price 2")
    whole = optimum(m, method="monolithic")
    assert whole.bills.isna().all() and len(whole.plot_usage().axes) == 1
