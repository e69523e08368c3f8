"""Says what a plan and a bound amount to."""

import math

from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import Status
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.results.ending import Ending
from pyomo_share.solvers.mixed.program import Solution

_IF_CONVEX = " Some sub-systems are nonlinear, so {} holds only if their continuous relaxation is convex."
_NOT_CONVEX = (
    "The plan meets every row, but no bound is proved: a sub-system's solver has missed one of its plans, "
    "as happens where the relaxation is not convex. A global block_solver avoids that."
)
_NO_PLAN = (
    "No plan was found that meets every row, although the continuous relaxation may well have one. "
    "Loosen the shared rows, or give them a slack at a price. method='monolithic' decides if a plan exists."
)
_NO_PROGRESS = "The search makes no more progress. Accept a larger gap, or try method='monolithic'."
_LIMITS = {
    Outcome.TIME_LIMIT: "The time limit was reached. Raise timelimit to get further.",
    Outcome.ROUND_LIMIT: "The limit of max_rounds was reached. Raise it to get further.",
}


def give_verdict(ending: Ending, ledger: Ledger, is_linear: bool) -> None:
    """Only a plan that meets every row, and is within the gap of a bound that still stands, is optimal."""
    is_refuted = ledger.settle()
    if math.isfinite(ledger.bound) and ending.outcome not in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
        ending.bound = ledger.sign * ledger.bound
    proviso = "" if is_linear or ending.bound is None else _IF_CONVEX.format("the bound")
    if not ending.is_feasible:
        ending.stop = _without_plan(ending.stop, is_linear)
        ending.stop.message += proviso
        return
    standing = _NOT_CONVEX if is_refuted else "The plan meets every row, but no bound is proved."
    if ending.gap is not None:
        standing = f"The plan meets every row, and is within {100 * ending.gap:.3g}% of the proved bound."
    if ledger.is_closed:
        ending.stop, ending.note = None, standing + proviso
    elif (stop := ending.stop) is None:
        ending.stop = Stop(
            Outcome.FEASIBLE, standing if is_refuted else f"{standing} {_NO_PROGRESS}{proviso}"
        )
    else:
        is_interrupted = stop.outcome is Outcome.INTERRUPTED and not ledger.session.settings.anytime
        outcome = stop.outcome if is_interrupted or stop.outcome is Outcome.TIME_LIMIT else Outcome.FEASIBLE
        ending.stop = Stop(outcome, f"{standing} {_LIMITS.get(stop.outcome, stop.message)}{proviso}")


def _without_plan(stop: Stop | None, is_linear: bool) -> Stop:
    if stop is None:
        return Stop(Outcome.FAILED, _NO_PLAN)
    if stop.outcome in _LIMITS:
        return Stop(stop.outcome, f"No plan has been found yet. {_LIMITS[stop.outcome]}")
    if stop.outcome is Outcome.INFEASIBLE and not is_linear:
        stop.message += _IF_CONVEX.format("this verdict")
    return stop


def whole_failure(found: Solution) -> Stop:
    """Why a monolithic solve that had time left has not given an optimal plan."""
    if not found.is_complete:
        return Stop(Outcome.ROUND_LIMIT, _LIMITS[Outcome.ROUND_LIMIT])
    if found.status is Status.INFEASIBLE:
        return Stop(Outcome.INFEASIBLE, "The model is infeasible. Relax its rows or bounds.")
    if found.status is Status.UNBOUNDED:
        return Stop(Outcome.UNBOUNDED, "Unless it has no plan, the model is unbounded. Bound its variables.")
    return Stop(
        Outcome.FAILED, "The monolithic solve failed. Bound the variables, and give them starting values."
    )
