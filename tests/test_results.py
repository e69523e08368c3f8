"""Tables, the summary and plots."""

import io
import pickle
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import discretize, tanks
from pytest import approx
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
