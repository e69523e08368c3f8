"""Free final times by the paper's rule (Eq. 28), with the fallback of its Section 6.2."""

from collections import Counter
from collections.abc import Mapping

from pyomo_share.coordinator.loop import coordinate
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages import LongestHorizon, ReviewHorizon

_ROUGHLY = 1e-3  # an iterate with a larger error says too little about the final times
_MOST_VISITS = 2


def adapt_final_times(session: Session, warm: bool, latest: Mapping[int, int]) -> None:
    """Coordinate, from the session's horizons or the latest ones, until every `until` holds."""
    rule = _Rule(session, latest)
    while True:
        try:
            return coordinate(session, warm, rule.revise)
        except Stop as stop:
            if not stop.outcome.is_setback:
                raise
            rule.recover(stop)


class _Rule:
    """`until` is only watched at first, as in the paper. It becomes a constraint where that fails."""

    def __init__(self, session: Session, latest: Mapping[int, int]) -> None:
        self._session, self._latest = session, dict(latest)
        self._enforced: set[int] = set()
        self._visits: Counter[tuple[object, ...]] = Counter()
        self._pause, self._waited = 0, 0
        self._frozen, self._stride, self._latest_is_tested = False, 1, False
        self._sound_iterate = session.iterate
        self._apply(session.horizons or self._latest)

    def revise(self, converged: bool) -> bool:
        session = self._session
        self._waited += 1
        due = converged or (self._waited > self._pause and session.errors.worst < _ROUGHLY)
        if self._frozen or not due:
            return False
        self._sound_iterate, enforced = session.iterate, len(self._enforced)
        horizons = dict(session.horizons)
        for k, review in session.ask_free(ReviewHorizon(), "final times").items():
            if review.holds:
                horizons[k] = review.holds_since
            elif horizons[k] < self._latest[k]:
                horizons[k] += 1
            else:  # more time will not do it: the cost pulls against the condition
                self._enforced.add(k)
        if horizons == session.horizons and enforced == len(self._enforced):
            self._waited = -session.round_limit  # all is well, so ask again only at the end
            return False
        self._pause, self._waited = self._pause + 1, 0
        self._visits[state := (*horizons.values(), len(self._enforced))] += 1
        if self._visits[state] > _MOST_VISITS:
            self._freeze({k: max(h, session.horizons[k]) for k, h in horizons.items()})
        else:
            self._apply(horizons)
        return True

    def recover(self, stop: Stop) -> None:
        """After a failure allow more time. Raise it if there is no more."""
        session = self._session
        if session.horizons != self._latest:
            longer = {k: min(h + self._stride, self._latest[k]) for k, h in session.horizons.items()}
            self._stride *= 2
            self._freeze(longer)
        elif stop.outcome is Outcome.INFEASIBLE and not self._latest_is_tested and self._shorten_latest(stop):
            self._apply(self._latest)
        else:
            raise stop
        session.iterate = self._sound_iterate

    def _shorten_latest(self, stop: Stop) -> bool:
        """A sub-system may be unable to run until its last time point, and yet be able to stop sooner."""
        session, self._latest_is_tested = self._session, True
        longest = session.ask_free(LongestHorizon(), "final times")
        if hopeless := [k for k, intervals in longest.items() if not intervals]:
            names = listing(session.market.subsystem_names[k] for k in hopeless)
            raise Stop(
                Outcome.INFEASIBLE,
                f"These sub-systems cannot meet their rows and `until` by their last time point, even on "
                f"their own: {names}. Extend their time set, or relax the target.",
                stop.culprits,
            )
        changed, self._latest = longest != self._latest, longest
        return changed

    def _freeze(self, horizons: dict[int, int]) -> None:
        self._frozen, self._enforced = True, set(horizons)
        self._apply(horizons)

    def _apply(self, horizons: dict[int, int]) -> None:
        self._session.set_horizons(horizons, self._enforced)
