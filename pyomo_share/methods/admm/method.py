"""ADMM for inequality sharing, with a penalty for each row and safeguarded acceleration."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from pyomo_share.arrays import Vector, excess
from pyomo_share.coordinator.market import Answer, Iterate, Market
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.session import Session
from pyomo_share.messages import Quote
from pyomo_share.methods.admm.penalties import Penalties
from pyomo_share.methods.admm.secant import predict
from pyomo_share.tolerances import NEGLIGIBLE

_FIRST_REACH, _INFORMED_REACH = 4.0, 20.0  # in lengths of the residual
_SETBACK = 2.0  # times the best residual in memory
_WORSE, _DRIFT_ROUNDS = 1.1, 12


def admm(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    market, settings = session.market, session.settings
    penalties, accelerator = (
        Penalties(session, start),
        _Accelerator(market, settings.memory, start.secant_pairs),
    )
    price, target = start.price, start.use
    for rounds in count(1):
        answer = _ask(session, price, target, penalties.current)
        price, target = _clear(market, answer.use, price[market.row], penalties.current)
        iterate = Iterate(
            price,
            answer.use,
            answer.paid,
            penalty=penalties.full,
            secant_pairs=tuple(accelerator.secant_pairs),
        )
        yield iterate

        # Plain steps spiral in on a linear model, and a penalty that followed each turn would never settle.
        if settings.acceleration or math.isqrt(rounds) ** 2 == rounds:
            penalties.adapt(iterate)
        if accelerator.diverges:
            penalties.stiffen(np.arange(market.row_count))
            accelerator = _Accelerator(market, settings.memory, ())
        if settings.acceleration:
            price, target = accelerator.improve(price, target, answer, penalties.current)


def nearest_allocation(session: Session, use: Vector, penalty: Vector, step: str) -> Iterator[Vector]:
    """Rounds under a fixed penalty. One that outweighs the costs leads to use nearby that meets the rows."""
    market, price = session.market, np.zeros(session.market.row_count)
    accelerator, target = _Accelerator(market, session.settings.memory, ()), use
    while True:
        answer = _ask(session, price, target, penalty, step)
        yield answer.use
        price, target = _clear(market, answer.use, price[market.row], penalty)
        price, target = accelerator.improve(price, target, answer, penalty)


def _ask(session: Session, price: Vector, target: Vector, penalty: Vector, step: str = "") -> Answer:
    market = session.market
    quotes = map(Quote, market.post(price), market.post(penalty), market.deal(target))
    use = session.use_of(session.ask(quotes, step))
    return Answer(use, price[market.row] + penalty[market.row] * (use - target))


def _clear(market: Market, use: Vector, price: Vector, penalty: Vector) -> tuple[Vector, Vector]:
    """ADMM's step from each link's use and price: new prices, and an allocation that meets the rows."""
    bids = use + price / penalty[market.row]
    reduction = excess(market.total(bids), market.lower, market.upper) / market.users
    return penalty * reduction, bids - reduction[market.row]


class _Accelerator:
    """Moves from ADMM's step towards the secant prediction, as far as predictions have proved good.

    Setbacks shrink its reach, which in the limit leaves plain ADMM.
    """

    def __init__(self, market: Market, memory: int, secant_pairs: Sequence[Answer]) -> None:
        self._market = market
        self._answers: deque[Answer] = deque(maxlen=memory + 1)
        self.secant_pairs = deque(secant_pairs, maxlen=memory)
        self._reach, self._held_back = _INFORMED_REACH if secant_pairs else _FIRST_REACH, False

    @property
    def diverges(self) -> bool:
        """The residual keeps growing under plain steps, which takes a model too concave for its penalty."""
        return self._reach < NEGLIGIBLE

    def improve(
        self, price: Vector, target: Vector, answer: Answer, penalty: Vector
    ) -> tuple[Vector, Vector]:
        market, root = self._market, np.sqrt(penalty[self._market.row])
        if self._answers:
            self.secant_pairs.append(Answer(*np.subtract(answer, self._answers[-1])))
        self._answers.append(answer)
        *earlier, residual = (self._residual(past, penalty) for past in self._answers)
        has_jumped = earlier and residual > max(_WORSE * earlier[-1], _SETBACK * min(earlier))
        has_drifted = len(earlier) >= _DRIFT_ROUNDS and residual > _WORSE * earlier[-_DRIFT_ROUNDS]
        if has_jumped or has_drifted:
            self._reach /= 2
        elif self._held_back:
            self._reach *= 1.5

        best_price, best_use = predict(market, answer, self.secant_pairs, penalty, price)
        distance = float(np.linalg.norm(root * (best_use - target) - (best_price - price)[market.row] / root))
        self._held_back = distance > self._reach * residual
        share = self._reach * residual / distance if self._held_back else 1.0
        return price + share * (best_price - price), target + share * (best_use - target)

    def _residual(self, answer: Answer, penalty: Vector) -> float:
        """The length of the Douglas-Rachford step, which plain ADMM never lengthens on a convex model."""
        cleared = _clear(self._market, *answer, penalty)[1]
        return float(np.linalg.norm(np.sqrt(penalty)[self._market.row] * (cleared - answer.use)))


ADMM = Method(
    "admm", admm, "its use", round_limit=2_000, shortage_patience=25, stall_patience=40, has_penalty=True
)
