"""Takes a decomposition to an Ending."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_share.backends.external import portable
from pyomo_share.backends.host import Host, Recipe
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.decompose.parts import Unsuitable
from pyomo_share.errors import ShareError, listing
from pyomo_share.executors.cluster import cluster_links
from pyomo_share.executors.processes import ProcessLink
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.messages import Quote, Report, Team
from pyomo_share.methods.adapt import adapt_final_times
from pyomo_share.methods.admm import admm
from pyomo_share.methods.aladin import aladin
from pyomo_share.methods.interior_point import interior_point
from pyomo_share.methods.loop import coordinate
from pyomo_share.methods.market import Market
from pyomo_share.methods.penalties import Penalties
from pyomo_share.methods.schur import MOST_ENTRIES
from pyomo_share.methods.search import search_final_times
from pyomo_share.methods.session import Method, Observer, Session
from pyomo_share.methods.subgradient import subgradient
from pyomo_share.results.ending import Ending
from pyomo_share.settings import Settings
from pyomo_share.solving.check import check
from pyomo_share.solving.checkpoint import Checkpoint
from pyomo_share.solving.memory import Memory
from pyomo_share.solving.monolithic import monolithic
from pyomo_share.watch import Outcome, Stop, Watch, interruption

METHODS: dict[str, Method] = {
    "subgradient": subgradient,
    "admm": admm,
    "aladin": aladin,
    "interior_point": interior_point,
    "monolithic": monolithic,
}
_DIAGNOSIS_ROUNDS = 200


@contextmanager
def workers(settings: Settings, watch: Watch) -> Iterator[RemoteTeam | None]:
    """The other processes that the settings ask for. Started early, they load while the model is read."""
    if settings.method == "monolithic" or (settings.workers == 1 and settings.client is None):
        yield None
        return
    with ExitStack() as stack:
        links: list[Any] = cluster_links(settings.client) if settings.client is not None else []
        links = links or [stack.enter_context(closing(ProcessLink())) for _ in range(settings.workers)]
        yield stack.enter_context(closing(RemoteTeam(links, watch)))


class Run:
    """One solve. Creating it refuses what cannot be used; `finish` does the work."""

    def __init__(self, cut: Decomposition, settings: Settings, memory: Memory, watch: Watch) -> None:
        self._cut, self._settings, self._memory, self._watch = cut, settings, memory, watch
        self._market = _market(cut)
        self._latest = {
            k: part.structure.horizons for k, part in enumerate(cut.parts) if part.structure.horizons
        }
        entries = sum(len(part.shared_rows) ** 2 for part in cut.parts)
        if settings.method == "interior_point" and entries > MOST_ENTRIES:
            raise ShareError(
                f"The interior-point method keeps a square matrix of each sub-system's shared rows, and here "
                f"those would hold more than {MOST_ENTRIES:,} numbers. Use method='admm' or 'monolithic'."
            )
        self._checkpoint = None
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(settings.checkpoint, self._market, cut.parts)
        memory.keep_compiled({part.structure.key for part in cut.parts})

    def finish(self, remote: RemoteTeam | None, observers: list[Observer], with_duals: bool) -> Ending:
        ending, session = Ending(self._market), None
        try:
            session = Session(self._team(remote), self._market, self._settings, self._watch)
            ending.timings["compile"] = self._watch.lap()
            session.observers += observers
            with np.errstate(all="ignore"):  # a diverging method is noticed by its errors
                self._coordinate(session, ending)
            session.close_round()
        except Stop as stop:
            ending.stop = stop
        except KeyboardInterrupt:
            ending.stop = interruption()
            session = None if remote else session  # the workers are in the middle of a call
        if session is not None:
            self._conclude(session, ending, with_duals)
        return ending

    def _team(self, remote: RemoteTeam | None) -> Team:
        cut, recipe = self._cut, Recipe.of(self._settings)
        try:
            if remote is None:
                return Host(cut.parts, recipe, self._watch, self._memory.compiled)
            remote.build(cut.parts, recipe._replace(block_solver=portable(recipe.block_solver)))
            return remote
        except Unsuitable as refusal:
            k = list(self._market.subsystem_names).index(refusal.name)
            variables = listing(cut.variables[k][j] for j in refusal.variables)
            rows = listing(cut.rows[k][j] for j in refusal.rows)
            raise ShareError(
                refusal.template.format(name=refusal.name, variables=variables, rows=rows)
            ) from None

    def _coordinate(self, session: Session, ending: Ending) -> None:
        method, warm = METHODS[self._settings.method], self._resume(session)
        if checkpoint := self._checkpoint:
            session.observers.insert(0, lambda _: checkpoint.save(session))
        if not self._latest:
            coordinate(session, method, warm)
        elif self._settings.final_times == "adapt":
            adapt_final_times(session, method, warm, self._latest)
        else:
            ending.search = search_final_times(session, method, warm, self._latest)

    def _resume(self, session: Session) -> bool:
        """Start from a checkpoint or from the last solve, if there is one to start from."""
        memory, market = self._memory, session.market
        if self._checkpoint and self._checkpoint.restore(session):
            plans_are_lost = True
        elif self._settings.warmstart and memory.restore(session):
            plans_are_lost = not memory.was_loaded
            session.horizons = {
                k: min(memory.horizons.get(market.subsystem_names[k], n), n) for k, n in self._latest.items()
            }
        else:
            return False
        # These methods need the plans behind the allocation. One round as in ADMM brings them back.
        if plans_are_lost and self._settings.method in ("aladin", "interior_point"):
            session.set_horizons(session.horizons, ())
            (price, use, *_), penalty = session.iterate, Penalties(session, session.iterate).full
            session.ask(map(Quote, market.post(price), market.post(penalty), market.deal(use)), "resume")
        return True

    def _conclude(self, session: Session, ending: Ending, with_duals: bool) -> None:
        """Collect the plans, and look deeper into a failure or a success if there is cause."""
        session.close_round(notify=False)
        ending.timings["rounds"] = self._watch.lap()
        ending.market, ending.iterate, ending.horizons = session.market, session.iterate, session.horizons
        ending.history, stop = session.history, ending.stop
        if stop is None or not stop.outcome.is_setback:
            self._memory.remember(session)
        try:
            ending.plans = _plans(session, with_duals and not stop, stop)
            ending.objective = self._objective(sum(plan.cost for plan in ending.plans))
            if stop and stop.unexplained:
                self._explain(ending)
            elif not stop and self._settings.check:
                ending.check = check(session, ending.objective, self._fresh("monolithic"), self._objective)
        except Stop as lost:  # a worker, or the time for the check
            ending.stop = stop or (None if ending.plans else lost)
        ending.suspects = ending.suspects or [plan.suspects for plan in ending.plans]
        ending.timings["report"] = self._watch.lap()

    def _explain(self, ending: Ending) -> None:
        """ADMM can tell which sub-system or shared row is at fault, so let it try."""
        session = self._fresh("admm", _DIAGNOSIS_ROUNDS)
        try:
            session.set_horizons(ending.horizons, ending.horizons.keys())
            coordinate(session, admm, False)
        except Stop as stop:
            if stop.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED) or stop.culprits:
                ending.stop, ending.suspects = stop, [plan.suspects for plan in _plans(session, False, stop)]
        else:
            if ending.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
                message = "The monolithic solve failed, but ADMM solves this model. Use method='admm'."
                ending.stop = Stop(Outcome.FAILED, message)

    def _fresh(self, method: str, max_rounds: int | None = None) -> Session:
        """A session in this process that starts from the model's values, and is not part of the record."""
        settings = replace(self._settings, method=method, max_rounds=max_rounds)
        return Session(self._team(None), self._market, settings, self._watch)

    def _objective(self, cost: float) -> float:
        return self._cut.sign * (self._cut.constant_cost + cost)


def _plans(session: Session, with_duals: bool, stop: Stop | None) -> list[Any]:
    culprits, prices = set(stop.culprits if stop else ()), session.market.post(session.iterate.price)
    return session.team.ask([Report(price, with_duals, k in culprits) for k, price in enumerate(prices)])


def _market(cut: Decomposition) -> Market:
    """The market, in units of one until the sub-systems have been asked."""
    return Market(
        [row.name for row in cut.shared_rows],
        [part.name for part in cut.parts],
        cut.lower,
        cut.upper,
        np.concatenate([part.shared_rows for part in cut.parts]),
        np.repeat(np.arange(len(cut.parts)), [len(part.shared_rows) for part in cut.parts]),
        np.ones(len(cut.lower)),
        np.ones(len(cut.lower)),
    )
