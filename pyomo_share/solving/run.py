"""Takes a decomposition to an Ending."""

from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_share.coordinator.session import Observer, Round, Session
from pyomo_share.deadline import Deadline, Stop, interruption
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.messages import Report, Team
from pyomo_share.results.ending import Ending
from pyomo_share.settings import Settings
from pyomo_share.solving.check import check
from pyomo_share.solving.checkpoint import Checkpoint
from pyomo_share.solving.integer.run import GapRun, ends_by_gap
from pyomo_share.solving.memory import Memory
from pyomo_share.solving.methods import method_for
from pyomo_share.solving.monolithic import MONOLITHIC
from pyomo_share.solving.rounds import explain, recover_plans, restore, run_rounds
from pyomo_share.solving.team import build_team, market_of


class Run:
    """One solve. Creating it refuses what cannot be used; `finish` does the work."""

    def __init__(
        self, decomposition: Decomposition, settings: Settings, memory: Memory, deadline: Deadline
    ) -> None:
        self._decomposition, self._settings = decomposition, settings
        self._memory, self._deadline = memory, deadline
        self._method, self._market = method_for(settings), market_of(decomposition)
        self._ends_by_gap = ends_by_gap(decomposition, settings)
        self._latest = {
            k: part.structure.horizons
            for k, part in enumerate(decomposition.parts)
            if part.structure.horizons
        }
        self._checkpoint = None
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(
                settings.checkpoint, self._market, decomposition.parts, decomposition
            )
        memory.keep_compiled({part.structure.key for part in decomposition.parts})

    def finish(self, remote: RemoteTeam | None, observers: list[Observer], with_duals: bool) -> Ending:
        ending, session = Ending(self._market), None
        try:
            session = Session(self._team(remote), self._market, self._method, self._settings, self._deadline)
            ending.timings["compile"] = self._deadline.lap()
            session.observers += observers
            warm = self._resume(session)
            if checkpoint := self._checkpoint:
                session.observers.insert(0, partial(_save, checkpoint, session))
            if self._ends_by_gap:
                return GapRun(self._decomposition, session, self._memory).finish(ending)
            run_rounds(session, warm, self._latest, ending)
        except Stop as stop:
            ending.stop = stop
        except KeyboardInterrupt:
            ending.stop = interruption()
            session = None if remote else session  # the workers are in the middle of a call
        if session is not None:
            self._conclude(session, ending, with_duals)
        return ending

    def _team(self, remote: RemoteTeam | None) -> Team:
        return build_team(self._decomposition, self._settings, self._deadline, self._memory, remote)

    def _resume(self, session: Session) -> bool:
        """Start from a checkpoint or from the last solve, if there is one to start from."""
        memory = self._memory
        if self._checkpoint and self._checkpoint.restore(session):
            plans_are_lost = True
        elif self._settings.warmstart and restore(session, memory, self._latest):
            plans_are_lost = not memory.was_loaded
        else:
            return False
        if plans_are_lost:
            recover_plans(session)
        return True

    def _conclude(self, session: Session, ending: Ending, with_duals: bool) -> None:
        """Collect the plans, and look deeper into a failure or a success if there is cause."""
        session.close_round(notify=False)
        ending.timings["rounds"] = self._deadline.lap()
        ending.market, ending.iterate, ending.horizons = session.market, session.iterate, session.horizons
        ending.history, stop = session.history, ending.stop
        if stop is None or not stop.outcome.is_setback:
            self._memory.remember(session)
        try:
            ending.plans = _plans(session, with_duals and not stop, stop)
            ending.objective = self._objective(sum(plan.cost for plan in ending.plans))
            if stop and stop.unexplained:
                self._explain(session, ending)
            elif not stop and self._settings.check:
                ending.check = check(session, ending.objective, self._whole(), self._objective)
        except Stop as lost:  # a worker, or the time for the check
            ending.stop = stop or (None if ending.plans else lost)
        ending.suspects = ending.suspects or [plan.suspects for plan in ending.plans]
        ending.timings["report"] = self._deadline.lap()

    def _explain(self, session: Session, ending: Ending) -> None:
        if diagnosis := explain(self._team(None), session, ending):
            ending.suspects = [plan.suspects for plan in _plans(diagnosis, False, ending.stop)]

    def _whole(self) -> Session:
        """A monolithic session that starts from the model's values, and is not part of the record."""
        settings = replace(self._settings, method=MONOLITHIC.name, max_rounds=None)
        return Session(self._team(None), self._market, MONOLITHIC, settings, self._deadline)

    def _objective(self, cost: float) -> float:
        return self._decomposition.sign * (self._decomposition.constant_cost + cost)


def _save(checkpoint: Checkpoint, session: Session, _: Round) -> None:
    checkpoint.save(session)


def _plans(session: Session, with_duals: bool, stop: Stop | None) -> list[Any]:
    culprits, prices = set(stop.culprits if stop else ()), session.market.post(session.iterate.price)
    return session.team.ask([Report(price, with_duals, k in culprits) for k, price in enumerate(prices)])
