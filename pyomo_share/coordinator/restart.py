"""A new start, for when the model's own values have led a method astray."""

import numpy as np

from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.session import Session
from pyomo_share.messages import Quote
from pyomo_share.tolerances import DISTANT


def restart(session: Session) -> Iterate:
    """Have each sub-system meet its own rows with use held near the model's values, and take scales there."""
    session.start_over()
    market, (price, use, *_) = session.market, session.iterate
    penalty = market.post(DISTANT * market.price_scale / market.use_scale)
    offers = session.ask(map(Quote, market.post(price), penalty, market.deal(use)), "new start")
    session.note(Iterate(price, session.use_of(offers), local_error=np.inf))
    session.measure_again()
    return session.iterate
