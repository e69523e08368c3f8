"""The monolithic solve, dressed as a method so that it meets the same stopping test."""

from collections.abc import Iterator

import numpy as np

from pyomo_share.agents.host import Host
from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import Status, TellCost
from pyomo_share.solvers.local import SharedRows
from pyomo_share.tolerances import STEEPEST

_FIRST_ITERATIONS = 1000  # in our own scales; if that many do not suffice, they are poor
_ENDINGS = {
    Status.INFEASIBLE: (Outcome.INFEASIBLE, "The model is infeasible. Relax its rows or bounds."),
    Status.UNBOUNDED: (Outcome.UNBOUNDED, "The model is unbounded. Bound its variables."),
    Status.NOT_A_NUMBER: (Outcome.FAILED, "The model gave NaN. Start its variables where it is defined."),
    Status.FAILED: (
        Outcome.FAILED,
        "The monolithic solve failed. Try better starting values, or method='admm'.",
    ),
}


def monolithic(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    """One solve a run. The loop starts another, in other scales, if this one fails or proves imprecise."""
    market, host, settings = session.market, session.team, session.settings
    assert isinstance(host, Host)
    iterations = settings.max_rounds or (MONOLITHIC.round_limit if session.as_modelled else _FIRST_ITERATIONS)
    # Many small sub-systems must not make the cost of a large one huge, or IPOPT takes only short steps.
    largest = max(agent.scales.cost for agent in host.agents)
    capped = max(market.cost_scale, min(largest, market.cost_ceiling) / STEEPEST)
    cost_scale = largest if session.as_modelled else capped
    session.count_round("monolithic")
    is_first = not session.as_modelled and session.audit_error <= settings.tol
    prefer_highs = is_first and settings.max_rounds is None and settings.block_solver is None
    shared = SharedRows(market.lower, market.upper, market.use_scale, cost_scale)
    result = host.solve_whole(shared, iterations, prefer_highs)
    if result.hit_iteration_limit and result.status is Status.FAILED:
        message = f"IPOPT reached the limit of {iterations} iterations. Raise max_rounds."
        raise Stop(Outcome.ROUND_LIMIT, message)
    if result.status is not Status.SOLVED:
        raise Stop(*_ENDINGS[result.status], unexplained=True)
    yield Iterate(
        market.admissible(result.price),
        np.concatenate(host.uses()),
        cost=sum(host.ask([TellCost()] * len(host.agents))),
    )


MONOLITHIC = Method(
    "monolithic", monolithic, "everything", round_limit=3_000, retries_as_modelled=True, splits=False
)
