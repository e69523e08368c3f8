"""Runs the rounds of a session. It needs no model, so a coordinator of separate owners uses it too."""

from collections.abc import Mapping

import numpy as np

from pyomo_share.coordinator.adapt import adapt_final_times
from pyomo_share.coordinator.loop import coordinate
from pyomo_share.coordinator.search import search_final_times
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Stop
from pyomo_share.messages import Quote
from pyomo_share.methods.admm.penalties import Penalties
from pyomo_share.results.ending import Ending


def run_rounds(session: Session, warm: bool, latest: Mapping[int, int], ending: Ending) -> None:
    """Coordinate to the end, and note in `ending` what stopped the run, if anything did.

    `latest` holds the most intervals of each sub-system that has a free final time.
    """
    try:
        with np.errstate(all="ignore"):  # a diverging method is noticed by its errors
            if not latest:
                coordinate(session, warm)
            elif session.settings.final_times == "adapt":
                adapt_final_times(session, warm, latest)
            else:
                ending.search = search_final_times(session, warm, latest)
        session.close_round()
    except Stop as stop:
        ending.stop = stop


def recover_plans(session: Session) -> None:
    """Bring back the plans behind a stored allocation, if the method needs them, by one round as in ADMM."""
    if session.method.needs_plans:
        session.set_horizons(session.horizons, ())
        market, (price, use, *_) = session.market, session.iterate
        penalty = Penalties(session, session.iterate).full
        session.ask(map(Quote, market.post(price), market.post(penalty), market.deal(use)), "resume")
