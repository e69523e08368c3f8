"""Runs the rounds of a session. It needs no model, so a coordinator of separate owners uses it too."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_share.coordinator.adapt import adapt_final_times
from pyomo_share.coordinator.loop import coordinate
from pyomo_share.coordinator.search import search_final_times
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import Quote, Team
from pyomo_share.methods.admm.method import ADMM
from pyomo_share.methods.admm.penalties import Penalties
from pyomo_share.results.ending import Ending
from pyomo_share.solving.anytime import feasible_end, time_in_reserve
from pyomo_share.solving.memory import Memory

_DIAGNOSIS_ROUNDS = 200


def run_rounds(session: Session, warm: bool, latest: Mapping[int, int], ending: Ending) -> None:
    """Coordinate to the end, and note in `ending` what stopped the run, if anything did.

    `latest` holds the most intervals of each sub-system that has a free final time.
    """
    try:
        # A diverging method is noticed by its errors.
        with time_in_reserve(session), np.errstate(all="ignore"):
            if not latest:
                coordinate(session, warm)
            elif session.settings.final_times == "adapt":
                adapt_final_times(session, warm, latest)
            else:
                ending.search = search_final_times(session, warm, latest)
        session.close_round()
    except Stop as stop:
        ending.stop = feasible_end(session, stop, latest) or stop
        ending.is_feasible = ending.outcome is Outcome.FEASIBLE


def recover_plans(session: Session) -> None:
    """Bring back the plans behind a stored allocation, if the method needs them, by one round as in ADMM."""
    if session.method.needs_plans:
        session.set_horizons(session.horizons, ())
        market, (price, use, *_) = session.market, session.iterate
        penalty = Penalties(session, session.iterate).full
        session.ask(map(Quote, market.post(price), market.post(penalty), market.deal(use)), "resume")


def restore(session: Session, memory: Memory, latest: Mapping[int, int]) -> bool:
    """Start from the last solve's prices, allocation and final times. False if none of it matches."""
    if not memory.restore(session):
        return False
    names = session.market.subsystem_names
    session.horizons = {k: min(memory.horizons.get(names[k], n), n) for k, n in latest.items()}
    return True


def explain(team: Team, failed: Session, ending: Ending) -> Session | None:
    """ADMM can tell which sub-system or shared row is at fault, so let it try, off the record.

    If it does, its verdict replaces that of `ending`, and its session is returned.
    """
    settings = replace(failed.settings, method=ADMM.name, max_rounds=_DIAGNOSIS_ROUNDS)
    session = Session(team, failed.market, ADMM, settings, failed.deadline)
    try:
        session.set_horizons(failed.horizons, failed.horizons.keys())
        session.was_feasible |= failed.was_feasible
        coordinate(session, False)
    except Stop as stop:
        if stop.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED) or stop.culprits:
            ending.stop = stop
            return session
        if session.was_feasible and ending.outcome is Outcome.INFEASIBLE:
            ending.stop = Stop(
                Outcome.FAILED, "The solve failed, but the model is feasible. Try another method."
            )
    else:
        advice = "ADMM solves this model: use method='admm'."
        if ending.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            ending.stop = Stop(Outcome.FAILED, f"method={failed.method.name!r} failed, but {advice}")
        elif ending.stop:
            ending.stop = replace(ending.stop, message=f"{ending.stop.message} {advice}")
    return None
