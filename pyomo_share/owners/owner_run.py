"""Answers the coordinator for one owner, and lets nothing out that the owner has not consented to."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_share.coordinator.market import Errors, Iterate
from pyomo_share.coordinator.session import Round
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError, ShareWarning, listing
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.messages import Report, SetHorizon, Team
from pyomo_share.owners.client import Client
from pyomo_share.owners.codec import Codec, Forbidden
from pyomo_share.owners.protocol import Call, Decline, End, Malformed, Posting, Reason, Refusal, Reply, Start
from pyomo_share.results.ending import Ending
from pyomo_share.results.log import Log
from pyomo_share.settings import Settings
from pyomo_share.solving.callback import callbacks
from pyomo_share.solving.memory import Memory
from pyomo_share.solving.methods import method_for
from pyomo_share.solving.team import build_team, market_of

_UNKNOWN = Errors(math.nan, math.nan, math.nan)  # they are measured on the use of all owners
_ENDS = {
    Outcome.FEASIBLE: "The coordinator stopped early, with plans that meet every row.",
    Outcome.INFEASIBLE: "The site is infeasible.",
    Outcome.UNBOUNDED: "The site is unbounded.",
    Outcome.ROUND_LIMIT: "The coordinator's round limit was reached.",
    Outcome.TIME_LIMIT: "The coordinator's time limit was reached.",
    Outcome.INTERRUPTED: "The coordinator was stopped.",
}
_OWN_FAULTS = {
    Outcome.INFEASIBLE: "are infeasible on their own: {}. Relax their rows or bounds.",
    Outcome.UNBOUNDED: "are unbounded: {}. Bound their variables, or check the objective's sense.",
}
_UNSOLVED = "could not be solved: {}. Give their variables starting values near a solution."


class OwnerRun:
    """It may be started several times, since the coordinator or another owner may be."""

    def __init__(
        self,
        client: Client,
        decomposition: Decomposition,
        settings: Settings,
        memory: Memory,
        deadline: Deadline,
        log: Log,
        remote: RemoteTeam | None,
    ) -> None:
        self._client, self._decomposition, self._settings = client, decomposition, settings
        self._memory, self._deadline, self._log, self._remote = memory, deadline, log, remote
        self._ending = Ending(market_of(decomposition), settings=settings)
        self._observers = [log.round, *callbacks(settings, self._ending.market.row_names, deadline)]
        self._team: Team | None = None
        self._codecs: list[Codec] = []
        self._last: Reply | None = None
        self._waiting = ""
        memory.keep_compiled({part.structure.key for part in decomposition.parts})

    def finish(self, with_duals: bool) -> Ending:
        try:
            while not isinstance(message := self._next(), End):
                self._client.answer(
                    self._start(message) if isinstance(message, Start) else self._answer(message)
                )
            self._end(message, with_duals)
            self._client.answer(Reply(message.number, []))
        except Stop as stop:
            self._ending.stop, self._ending.is_feasible = stop, False
            if stop.outcome is Outcome.FAILED:  # after any other, it may come back as if it had been killed
                self._client.answer(Decline(Reason.FAULT))
        except Forbidden:
            self._client.answer(Decline(Reason.CONSENT))
            raise ShareError(
                f"The coordinator asked for more than {listing(self._settings.allow)} may, so this owner has "
                "left without answering. Tell the site's operator."
            ) from None
        except Malformed as fault:
            self._client.answer(Decline(Reason.MALFORMED))
            raise ShareError(
                f"A message from the coordinator cannot be read: {fault}. Install the same release on both."
            ) from None
        except Exception as error:
            self._client.answer(Decline(Reason.MODEL if isinstance(error, ShareError) else Reason.FAULT))
            raise
        return self._ending

    def _next(self) -> Start | Call | End:
        while (message := self._client.receive()) is None:
            self._note_waiting()
            if self._deadline.expired:
                break
        try:
            if not isinstance(message, End | Refusal):
                self._deadline.check()
        except Stop as stop:
            if stop.outcome is not Outcome.TIME_LIMIT:
                raise
            while_waiting = f" while {self._waiting}" if self._waiting and message is None else ""
            raise Stop(
                stop.outcome, f"This owner's time limit was reached{while_waiting}. Raise it."
            ) from None
        if isinstance(message, Refusal):
            self._client.hang_up()
            raise ShareError(message.text)
        assert message is not None
        return message

    def _note_waiting(self) -> None:
        waiting = "" if self._team else "waiting for the run to begin"
        if not self._client.is_connected:
            waiting = f"waiting for the coordinator at {self._client.invitation.address}"
        if waiting and waiting != self._waiting:
            self._log.write(waiting)
            self._log.status(waiting)
        self._waiting = waiting

    def _start(self, start: Start) -> Reply:
        own, parts = self._settings, self._decomposition.parts
        if start.method not in own.allow:
            raise Forbidden
        settings = replace(own, method=start.method, tol=start.tol)
        method_for(settings)
        if differing := [
            n for n in ("method", "tol") if n in own.given and getattr(own, n) != getattr(start, n)
        ]:
            chosen = " and ".join(f"{name}={getattr(start, name)!r}" for name in differing)
            warnings.warn(f"The coordinator decides, and has chosen {chosen}.", ShareWarning, stacklevel=2)
        self._log.write(f"joined as {self._client.invitation.owner}")
        self._log.opening(self._decomposition, settings)
        self._team = build_team(self._decomposition, settings, self._deadline, self._memory, self._remote)
        self._codecs = [Codec(start.method, len(p.shared_rows), p.structure.horizons) for p in parts]
        horizons = {k: codec.horizons for k, codec in enumerate(self._codecs) if codec.horizons}
        self._ending, self._last = Ending(self._ending.market, horizons=horizons, settings=settings), None
        return Reply(start.number, [])

    def _answer(self, call: Call) -> Reply:
        if self._last and self._last.number == call.number:  # the line dropped before the reply got through
            return self._last
        if self._team is None or len(call.requests) != len(self._codecs):
            raise Malformed("it is out of turn, or for other sub-systems")
        requests = list(map(Codec.read_request, self._codecs, call.requests))
        if len({type(request) for request in requests if request is not None}) > 1:
            raise Malformed("it asks different things at once")
        self._record(call.rounds)
        set_now = {
            k: request.intervals for k, request in enumerate(requests) if isinstance(request, SetHorizon)
        }
        self._ending.horizons = self._ending.horizons | set_now
        replies = self._team.ask(requests)
        self._last = Reply(call.number, list(map(Codec.write_reply, self._codecs, requests, replies)))
        return self._last

    def _record(self, rounds: list[Posting]) -> None:
        ending = self._ending
        for posting in rounds:
            number, price = len(ending.history) + 1, self._by_row(posting.price)
            record = Round(number, posting.step, self._deadline.elapsed, _UNKNOWN, price, ending.horizons)
            ending.history.append(record)
            for observer in self._observers if self._last else ():  # the first call repeats earlier rounds
                observer(record)

    def _end(self, end: End, with_duals: bool) -> None:
        ending, names = self._ending, self._ending.market.subsystem_names
        if any(k >= len(names) for k in end.culprits):
            raise Malformed("it names an unknown sub-system")
        if end.outcome is not Outcome.OPTIMAL:
            ending.stop, ending.is_feasible = _stop(end, [names[k] for k in end.culprits]), end.is_feasible
        if not (self._team and self._last and end.price):
            if ending.stop is None or ending.is_feasible:
                raise Malformed("it ends a run that never began")
            return
        price, binding = self._by_row(end.price), self._by_row(end.binding) != 0
        self._observers = [self._log.round]  # it is too late for a callback to stop anything
        self._record(end.rounds)
        wants_duals = with_duals and ending.stop is None
        reports = [
            Report(own, wants_duals, k in end.culprits) for k, own in enumerate(ending.market.post(price))
        ]
        ending.plans = self._team.ask(reports)
        ending.iterate, ending.suspects = Iterate(price, ending.use), [plan.suspects for plan in ending.plans]
        cost = self._decomposition.constant_cost + sum(plan.cost for plan in ending.plans)
        ending.objective = self._decomposition.sign * cost
        # An owner does not know the pool's limits. Where one binds, its own limit is what it was given.
        given = ending.market.total(ending.use)
        ending.market = replace(
            ending.market,
            lower=np.where(binding & (price < 0), given, -np.inf),
            upper=np.where(binding & (price > 0), given, np.inf),
            price_scale=np.abs(price),
        )

    def _by_row(self, values: list[Any]) -> Any:
        if len(values) != self._ending.market.row_count:
            raise Malformed("an array has the wrong shape")
        return np.array(values, float)


def _stop(end: End, culprits: list[str]) -> Stop:
    """In the owner's own words, since the coordinator's may name other owners."""
    if culprits:
        fault = _OWN_FAULTS.get(end.outcome, _UNSOLVED).format(listing(culprits))
        return Stop(end.outcome, f"These sub-systems of yours {fault}", end.culprits)
    cause = _ENDS.get(end.outcome, "The run failed.")
    return Stop(end.outcome, cause if end.is_feasible else f"{cause} The site's operator has the details.")
