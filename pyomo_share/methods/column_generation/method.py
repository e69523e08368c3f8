"""Stabilised Dantzig-Wolfe decomposition: first on the continuous relaxation, then on the convex hull."""

import math
from collections.abc import Iterator
from typing import Any, NoReturn

from pyomo_share.coordinator.method import Method
from pyomo_share.deadline import Deadline
from pyomo_share.errors import ShareError
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.methods.column_generation.pricing import Pricing, Region
from pyomo_share.methods.column_generation.recovery import blend

_FOR_RELAXATION, _FOR_PRICES = 0.25, 0.6  # of the time and of the rounds that are left
_RELAXATION_SHARE, _HULL_SHARE = 1.0, 0.1  # of the gap: how near each phase aims to come to its best bound


def find_prices(ledger: Ledger, relax_first: bool) -> Iterator[None]:
    """Raise the bound as far as prices can.

    It pauses when the time or the rounds run short, so that a plan can be found with the rest, and at the
    end.
    """
    session = ledger.session
    region = Region(session.market.admissible(session.iterate.price), session.market.price_scale)
    if relax_first and _FOR_RELAXATION * session.round_limit >= 1:
        _advance(ledger, Pricing(ledger, region, True, _RELAXATION_SHARE), _FOR_RELAXATION)
    hull, is_done = Pricing(ledger, region, False, _HULL_SHARE), False
    while not is_done:
        is_done = _advance(ledger, hull, _FOR_PRICES)
        blend(ledger, hull.best_mix())  # it is a plan if no sub-system mixes patterns
        yield


def _advance(ledger: Ledger, pricing: Pricing, share: float) -> bool:
    """Run rounds within a share of what is left. Says whether that has finished the phase."""
    session = ledger.session
    until = Deadline(share * session.deadline.seconds_left)
    last_round = session.rounds + math.floor(share * (session.round_limit - session.rounds))
    while True:
        is_done = pricing.round(until)
        session.close_round()
        needed = until.lap() * (session.rounds > 1)  # the first round also sets the solvers up
        if is_done or needed > until.seconds_left or session.rounds >= last_round:
            return is_done


def _needs_models(*_: Any) -> NoReturn:
    """The loop of the other methods comes here only for separate owners, whose models are out of reach."""
    raise ShareError(
        "method='column_generation' solves some sub-systems together to find its plan, so it needs them in "
        "one model. Use method='admm' with separate owners."
    )


COLUMN_GENERATION = Method("column_generation", _needs_models, "the use and the cost of its plans", 2_000)
