"""The projected subgradient method, with the paper's step for each row (Eq. 15) and momentum."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pyomo_share.arrays import Vector, excess, largest
from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.session import Session
from pyomo_share.coordinator.stall import Stall
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages import Quote, Status

_FIRST_STEP = 1e-2  # in price scales, for a violation of the row's own size
_SEARCH = 2.0  # growth of a step until its row first overshoots
_DECREASE = 0.7  # gamma of Eq. 15
_RECOVERY = 1.05
_MOST_MOMENTUM = 0.99
_MOST_GUESSES, _MOST_RETREATS = 12, 60  # of prices at which no sub-system is unbounded, and back to such
_JUMP = 1e5  # use that moves this many times as much as its price, relatively, has jumped
_WINDOW, _MOST_JUMPS = 60, 15
_PATIENCE = 3000  # rounds without halving the error


def subgradient(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    market, accelerated = session.market, session.settings.acceleration
    progress = _Progress(session)
    iterate = progress.respond(
        start.price, retreat=market.admissible(market.price_scale * _scarce_side(session))
    )
    step = _FIRST_STEP * session.settings.step * market.price_scale / market.row_size(iterate.use)
    if start.penalty is not None:  # a step is a penalty, shared among the row's users
        step = np.where(start.penalty > 0, start.penalty / market.users, step)
    growth, last_slope = np.full(market.row_count, _SEARCH), np.zeros(market.row_count)
    settled, run = iterate.price, 0
    while True:
        yield iterate._replace(penalty=step * market.users)
        price, total = iterate.price, market.total(iterate.use)
        slope = excess(total + price / step, market.lower, market.upper) - price / step
        turn = slope * last_slope
        growth[turn < 0] = _RECOVERY if accelerated else 1.0
        step, last_slope = step * np.where(turn < 0, _DECREASE, np.where(turn > 0, growth, 1.0)), slope
        ascended = step * excess(total + price / step, market.lower, market.upper)

        # Nesterov's momentum, dropped whenever it leads downhill.
        run = run + 1 if accelerated and slope @ (ascended - settled) >= 0 else 0
        ahead = ascended + min(run / (run + 3), _MOST_MOMENTUM) * (ascended - settled)
        wanted = market.admissible(ahead)
        iterate, settled = progress.respond(wanted, retreat=price), ascended
        if iterate.price is not wanted:
            # No step may be longer than one that has been answered.
            answered = np.abs(iterate.price - price) / np.where(slope != 0, np.abs(slope), np.inf)
            step, settled, run = np.where(answered > 0, np.minimum(step, answered), step), iterate.price, 0


def _scarce_side(session: Session) -> Vector:
    return np.where(np.isfinite(session.market.upper), 1.0, -1.0)


class _Progress:
    """Asks for responses, and ends the run once it is plain that prices alone cannot settle it."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._last: Iterate | None = None
        self._jumps: deque[bool] = deque(maxlen=_WINDOW)
        self._retreats, self._stall = 0, Stall()

    def respond(self, price: Vector, retreat: Vector) -> Iterate:
        """The response to a price, or to one nearer to `retreat` if that has none."""
        session, market = self._session, self._session.market
        while True:
            offers = session.ask(map(Quote.plain, market.post(price)))
            unbounded = [k for k, offer in enumerate(offers) if offer.status is Status.UNBOUNDED]
            if not unbounded or any(offer.status is Status.INFEASIBLE for offer in offers):
                break
            self._retreats += 1
            if self._retreats > (_MOST_RETREATS if self._last else _MOST_GUESSES):
                names = listing(market.subsystem_names[k] for k in unbounded)
                raise _unsettled(f"these sub-systems are unbounded at some prices: {names}", True)
            # The first retreat is a guess, so it is raised; later ones have been answered before.
            price = (price + retreat) / 2 if self._last else retreat * 4.0 ** (self._retreats - 1)
        iterate = Iterate(price, session.use_of(offers))
        if self._last:
            self._judge(self._last, iterate)
        self._last = iterate
        return iterate

    def _judge(self, last: Iterate, now: Iterate) -> None:
        market = self._session.market
        error, size = market.errors(now).worst, market.row_size(now.use)
        if error <= self._session.settings.tol:
            return
        moved = np.abs(market.total(now.use - last.use)) / size
        repriced = largest((now.price - last.price) / market.price_size(now.price, size))
        self._jumps.append(largest(moved) > max(_JUMP * repriced, self._session.settings.tol))
        if sum(self._jumps) >= _MOST_JUMPS:
            rows = listing(market.row_names[k] for k in np.flatnonzero(moved >= largest(moved) / 2).tolist())
            raise _unsettled(
                f"use of {rows} jumps at the slightest change in price, as it does with linear costs "
                "or a duality gap"
            )
        if self._stall.observe(error) > _PATIENCE:
            raise _unsettled(f"the error has stayed near {self._stall.mark:.1e} for {_PATIENCE} rounds")


def _unsettled(cause: str, unexplained: bool = False) -> Stop:
    message = f"Prices alone cannot settle the allocation: {cause}. Use ADMM instead: method='admm'."
    return Stop(Outcome.STALLED, message, unexplained=unexplained)


SUBGRADIENT = Method("subgradient", subgradient, "its use", round_limit=20_000, shortage_patience=25)
