"""The batched solver of sub-systems, against answers from outside it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from reactors import plant
from scipy.optimize import linprog
from support import wishes

import pyomo_share as ps
from pyomo_share.agents.agent import Agent
from pyomo_share.agents.host import AgentSettings, Host
from pyomo_share.agents.together import Together
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.decomposition import decompose
from pyomo_share.messages import Quote, Status, Survey
from pyomo_share.settings import Settings
from pyomo_share.solvers.local import Goal


def host_of(model, chosen=slice(None)):
    parts = decompose(model).parts[chosen]
    host = Host(parts, AgentSettings.of(Settings()), Deadline(), {})
    host.ask([Survey(np.zeros(len(part.shared_rows))) for part in parts])
    return host


def adopt(host, goals):
    with np.errstate(all="ignore"):
        return Together(host.agents, Deadline()).adopt_all(goals)


def pair(build):
    """Two blocks, whose `use` is shared."""
    m = pyo.ConcreteModel()
    m.part = pyo.Block(range(2), rule=build)
    m.limit = pyo.Constraint(expr=sum(b.use for b in m.part.values()) <= 1)
    ps.share(m.limit)
    for b in m.part.values():
        ps.subsystem(b)
    return m


@pytest.fixture(scope="class")
def without_ipopt():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Agent, "adopt", lambda *_: Status.FAILED)
        yield


@pytest.mark.usefixtures("without_ipopt")
class TestWithoutIpopt:
    @settings(max_examples=15, deadline=None, derandomize=True)
    @given(st.integers(0, 10_000))
    def test_degenerate_linear_programs_from_price_to_price(self, seed):
        rng = np.random.default_rng(seed)
        rows, cost, weights = (
            rng.integers(0, 3, (5, 6)) + np.eye(5, 6),
            rng.normal(size=6),
            rng.normal(size=6),
        )
        rows[-1] = rows[0]

        def build(b, _):
            b.x = pyo.Var(range(6), bounds=(0, 2))
            b.rows = pyo.Constraint(range(5), rule=lambda b, j: rows[j] @ np.array(list(b.x.values())) <= 4)
            b.cost = pyo.Objective(expr=sum(c * x for c, x in zip(cost, b.x.values(), strict=True)))
            b.use = pyo.Expression(expr=sum(w * x for w, x in zip(weights, b.x.values(), strict=True)))

        host = host_of(pair(build))
        for price in np.cumsum(rng.normal(size=(4, 1)), axis=0):
            assert adopt(host, [Goal(Quote.plain(price))] * 2) == [Status.SOLVED] * 2
            agent, right = host.agents[0], linprog(cost + price * weights, rows, [4] * 5, bounds=(0, 2)).fun
            assert agent.problem.outputs(agent.point.x)[-2:] @ [price[0], 1] == approx(right, abs=1e-6)

    def test_every_term_of_a_goal(self):
        host, quote = host_of(wishes()), Quote(np.array([1.0]), np.array([3.0]), np.array([2.0]))
        goals = [Goal(quote), Goal(quote, with_cost=False), Goal(quote, True, 0.5, np.array([-1.0]))]
        scales = host.agents[2].scales
        pull = 0.5 * goals[2].scale(scales) / scales.variable[0] ** 2
        assert adopt(host, goals) == [Status.SOLVED] * 3
        right = [(6 - 1 + 6) / (2 + 3), 2 - 1 / 3, (48 - 1 + 6 - pull) / (8 + 3 + pull)]
        assert np.concatenate(host.uses()) == approx(right, rel=1e-8)

    def test_an_answer_does_not_depend_on_its_company(self):
        model = plant((0, 1, 1), dt=16)
        together, alone = host_of(model), host_of(model, slice(1, 2))
        for price in 0.0, 0.02, 0.021:
            offers = [
                host.ask(
                    [Quote(*np.full((3, a.nlp.use_count), [[price], [0.5], [0.01]])) for a in host.agents]
                )
                for host in (together, alone)
            ]
            assert offers[0][1].status is Status.SOLVED
            assert offers[0][1].use.tolist() == offers[1][0].use.tolist()

    def test_a_maximum_is_no_solution(self):
        def build(b, _):
            b.use = pyo.Var(initialize=0.1)
            b.cost = pyo.Objective(expr=b.use**4 - b.use**2)

        assert adopt(host_of(pair(build)), [Goal(Quote.plain(np.zeros(1)))] * 2) == [Status.FAILED] * 2
