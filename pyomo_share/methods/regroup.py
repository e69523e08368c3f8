"""A new start, for when the model's own values have led a method astray."""

import numpy as np

from pyomo_share.messages import Quote
from pyomo_share.methods.market import Iterate
from pyomo_share.methods.session import Session

_PINNED = 1e4  # in price units per use unit


def regroup(session: Session) -> Iterate:
    """Have each sub-system meet its own rows with use held near the model's values, and take units there."""
    session.start_over()
    market, (price, use, *_) = session.market, session.iterate
    penalty = market.post(_PINNED * market.price_unit / market.use_unit)
    offers = session.ask(map(Quote, market.post(price), penalty, market.deal(use)), "new start")
    session.note(Iterate(price, session.use_of(offers), local_error=np.inf))
    session.measure_again()
    return session.iterate
