"""The owners as the coordinator meets them: a Team, whose members may be late or go away."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_share.arrays import Mask
from pyomo_share.coordinator.session import Round
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.errors import ShareError, listing
from pyomo_share.owners import protocol
from pyomo_share.owners.codec import Codec, Forbidden
from pyomo_share.owners.mistakes import Mistaken, declined, told_of, without_consent
from pyomo_share.owners.pool import Pool
from pyomo_share.owners.protocol import Call, End, Hello, Malformed, Posting, Refusal, Start
from pyomo_share.owners.server import Server, Visit
from pyomo_share.owners.transcript import Transcript
from pyomo_share.owners.transport import CLOSING_SECONDS, COURTESY_SECONDS
from pyomo_share.results.answer import has_answer
from pyomo_share.results.ending import Ending
from pyomo_share.results.log import Log
from pyomo_share.settings import Settings

_SLOW_SECONDS = 2.0  # after which the log says who has not answered


class Rejoined(Exception):
    """An owner has started afresh, so its sub-systems no longer hold the plans that the method builds on."""


class OwnersTeam:
    """For one solve. `gather` and `start` come first, and again after Rejoined."""

    def __init__(
        self, server: Server, settings: Settings, deadline: Deadline, log: Log, transcript: Transcript
    ) -> None:
        self._server, self._settings, self._deadline = server, settings, deadline
        self._log, self._transcript = log, transcript
        self._visits: dict[str, Visit] = {}
        self._pool: Pool | None = None
        self._codecs: list[Codec] = []
        self._history: list[Round] = []
        self._posted: dict[str, int] = {}  # how many rounds each owner has heard of
        self._numbers, self._awaited = itertools.count(1), list[str]()

    def gather(self) -> dict[str, Hello]:
        """Wait for all owners. One that cannot take part ends the wait, after time for the rest to come."""
        server, method, refuse_at = self._server, self._settings.method, None
        self._pool = None
        while True:
            self._visits = server.present()
            missing = [owner for owner in server.owners if owner not in self._visits]
            mistakes = [
                declined(owner, visit.decline)
                if visit.decline
                else without_consent(owner, visit.hello, method)
                for owner, visit in self._visits.items()
                if visit.decline or method not in visit.hello.allow
            ]
            refuse_at = (refuse_at or time.monotonic() + COURTESY_SECONDS) if mistakes else None
            if not missing or (refuse_at and (self._deadline.expired or time.monotonic() > refuse_at)):
                break
            self._wait_for(missing, "to join", missing)
        for owner, visit in self._visits.items():
            self._transcript.received(owner, visit.hello)
        if mistakes:
            raise Mistaken(mistakes)
        self._awaited = []
        return {owner: visit.hello for owner, visit in self._visits.items()}

    def start(self, pool: Pool, history: list[Round]) -> None:
        """The owners hear of each round in `history`, also of those that are added later."""
        method, market = self._settings.method, pool.market
        self._pool, self._history, self._posted = pool, history, dict.fromkeys(self._visits, 0)
        links = market.deal(market.row)
        self._codecs = [Codec(method, len(rows), pool.latest.get(k, 0)) for k, rows in enumerate(links)]
        number = next(self._numbers)
        self._exchange(number, dict.fromkeys(self._visits, Start(number, method, self._settings.tol)))

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        assert self._pool is not None
        try:
            written = list(map(Codec.write_request, self._codecs, requests))
        except FloatingPointError:
            raise Stop(Outcome.FAILED, "Prices have become NaN. Try another method.") from None
        except Forbidden as kind:
            raise ShareError(f"{self._settings.method} may not ask an owner for {kind}.") from None
        number, stakes, replies = next(self._numbers), self._pool.stakes, list(requests)

        def read(owner: str, answers: list[Any]) -> None:
            if len(answers) != len(members := stakes[owner].members):
                raise Malformed("it has the wrong number of answers")
            for k, answer in zip(members, answers, strict=True):
                replies[k] = self._codecs[k].read_reply(requests[k], answer)

        calls = {
            owner: Call(number, self._news(owner), [written[k] for k in stake.members])
            for owner, stake in stakes.items()
        }
        try:
            self._exchange(number, calls, read)
        except Mistaken as left:
            raise Stop(Outcome.FAILED, str(left)) from None
        return replies

    def end(self, ending: Ending, binding: Mask) -> list[str]:
        """Tell each owner its own part of the ending. Returns those that did not confirm their plans."""
        number, culprits = next(self._numbers), ending.stop.culprits if ending.stop else ()
        messages = {owner: End(number, ending.outcome) for owner in self._visits}
        for owner, stake in self._pool.stakes.items() if self._pool and ending.iterate else ():
            own = [stake.members.index(k) for k in culprits if k in stake.members]
            market = stake.own(ending.price), stake.own(binding)
            messages[owner] = End(number, ending.outcome, ending.is_feasible, self._news(owner), *market, own)
        unconfirmed = self._dismiss(number, messages, has_answer(ending))
        return unconfirmed if has_answer(ending) else []

    def abandon(self) -> None:
        number = next(self._numbers)
        self._dismiss(number, dict.fromkeys(self._visits, End(number, Outcome.FAILED)), False)

    def refuse(self, error: ShareError) -> None:
        texts = {owner: f"The coordinator refuses the run. {told_of(error, owner)}" for owner in self._visits}
        refusals = {owner: Refusal(protocol.printable(text)) for owner, text in texts.items()}
        self._dismiss(next(self._numbers), refusals, False)

    def _news(self, owner: str) -> list[Posting]:
        assert self._pool is not None
        rounds, self._posted[owner] = self._history[self._posted[owner] :], len(self._history)
        return [Posting(record.step, self._pool.stakes[owner].own(record.price)) for record in rounds]

    def _exchange(
        self, number: int, messages: Mapping[str, Any], read: Callable[[str, list[Any]], None] | None = None
    ) -> None:
        """Send every owner its message, and wait until `read` has accepted every reply."""
        self._send(number, messages)
        pending, slow_at = dict(self._visits), time.monotonic() + _SLOW_SECONDS
        while True:
            for owner, visit in list(pending.items()):
                if visit.decline:
                    self._transcript.received(owner, visit.decline)
                    raise Mistaken([declined(owner, visit.decline)])
                if not visit.is_over and visit.reply and visit.reply.number == number:
                    self._transcript.received(owner, visit.reply)
                    try:
                        if read:
                            read(owner, visit.reply.answers)
                        del pending[owner]
                    except Malformed as fault:
                        self._log.write(f"{owner} is turned away, as its reply is malformed: {fault}")
                        self._server.turn_away(visit, fault)
                elif self._server.visits[owner] is not visit:
                    self._log.write(f"{owner} has joined anew, so all go on from the last prices")
                    raise Rejoined
            if not pending:
                self._awaited = []
                return
            is_slow = time.monotonic() > slow_at
            overdue = [owner for owner, visit in pending.items() if is_slow or not visit.is_present]
            self._wait_for(list(pending), "to answer", overdue)

    def _send(self, number: int, messages: Mapping[str, Any]) -> None:
        letters = [(self._visits[owner], number, protocol.encode(sent)) for owner, sent in messages.items()]
        for visit, _, data in letters:
            self._transcript.sent(visit.owner, data)
        self._server.post(letters)

    def _wait_for(self, owners: list[str], what: str, shown: list[str]) -> None:
        if shown and shown != self._awaited:
            self._awaited = shown
            self._log.write(f"waiting for {listing(shown)} {what}")
            self._log.status(f"waiting for {listing(shown)} {what}")
        try:
            self._deadline.check()
        except Stop as stop:
            if stop.outcome is not Outcome.TIME_LIMIT:
                raise
            raise Stop(
                stop.outcome,
                f"The time limit was reached while waiting for {listing(owners)} {what}. Raise timelimit, or "
                "check that they are running and can reach the coordinator.",
            ) from None
        self._server.wait()

    def _dismiss(self, number: int, messages: Mapping[str, Any], has_plans: bool) -> list[str]:
        """News of a plan is worth waiting for a dropped connection to come back."""
        pending = list(self._visits.values())
        for visit in pending:
            visit.is_over = True
        self._send(number, {visit.owner: messages[visit.owner] for visit in pending if not visit.decline})
        patience = min(COURTESY_SECONDS, self._deadline.seconds_left) if has_plans else 0.0
        give_up_at = time.monotonic() + max(patience, CLOSING_SECONDS)
        while True:
            pending = [visit for visit in pending if not (visit.reply and visit.reply.number == number)]
            if not any(has_plans or visit.connection for visit in pending) or time.monotonic() > give_up_at:
                return [visit.owner for visit in pending]
            self._server.wait()
