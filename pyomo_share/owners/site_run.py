"""One solve of a Coordinator."""

from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_share._version import VERSION
from pyomo_share.coordinator.session import Round, Session
from pyomo_share.deadline import Deadline, Stop
from pyomo_share.errors import ShareError, listing
from pyomo_share.executors.threads import one_blas_thread
from pyomo_share.owners.disclosure import EXCHANGES
from pyomo_share.owners.pool import EMPTY, pool
from pyomo_share.owners.progress import ProgressFile
from pyomo_share.owners.result import SiteResult
from pyomo_share.owners.server import Server
from pyomo_share.owners.team import OwnersTeam, Rejoined
from pyomo_share.owners.transcript import Transcript
from pyomo_share.results.ending import Ending
from pyomo_share.results.log import Log, open_log
from pyomo_share.settings import Settings, read_settings
from pyomo_share.signals import relaying_signals
from pyomo_share.solving.callback import callbacks
from pyomo_share.solving.methods import method_for
from pyomo_share.solving.rounds import explain, recover_plans, restore, run_rounds
from pyomo_share.wording import counted

_OWNERS_SETTINGS = (
    *("backend", "integrator", "integrator_steps", "multiple_shooting", "block_solver", "keepfiles"),
    *("workers", "client", "join", "allow", "load_solutions", "symbolic_solver_labels"),
)


def solve_site(
    server: Server, folder: Path, limits: Mapping[str, Any], given: Mapping[str, Any]
) -> SiteResult:
    settings = read_settings({name: value for name, value in given.items() if name != "transcript"})
    _screen(settings)
    deadline = Deadline(settings.timelimit)
    with (
        relaying_signals(deadline),
        open_log(settings) as log,
        closing(Transcript(given.get("transcript"))) as transcript,
        one_blas_thread(),
    ):
        log.write(f"pyomo_share {VERSION}: {settings.method}, tol {settings.tol:g}")
        log.write(f"{counted(len(server.owners), 'owner')}: {listing(server.owners)}")
        team = OwnersTeam(server, settings, deadline, log, transcript)
        result = _SiteRun(team, ProgressFile(folder), limits, settings, deadline, log).finish(server.owners)
        log.write(f"{result.status}: {result.message}")
        log.write(f"{counted(result.rounds, 'round')}, {deadline.elapsed:.2f} s")
    return result


def _screen(settings: Settings) -> None:
    if settings.method not in EXCHANGES:
        choices = ", ".join(map(repr, EXCHANGES))
        raise ShareError(f"With separate owners, method must be one of {choices}, not {settings.method!r}.")
    if theirs := [name for name in _OWNERS_SETTINGS if getattr(settings, name) != getattr(Settings, name)]:
        raise ShareError(f"A Coordinator has no model. These settings are for each owner: {listing(theirs)}.")
    if settings.check:
        raise ShareError("check=True needs the whole model, which a Coordinator does not have. Leave it out.")
    if settings.checkpoint is not None:
        raise ShareError("A Coordinator keeps its progress in its folder. Leave checkpoint out.")
    if settings.final_times != "adapt":
        raise ShareError("A search over final times would reveal the owners' costs. Use final_times='adapt'.")


class _SiteRun:
    """Whoever has lost its state, coordinator or owner, all go on from the last prices and allocation."""

    def __init__(
        self,
        team: OwnersTeam,
        progress: ProgressFile,
        limits: Mapping[str, Any],
        settings: Settings,
        deadline: Deadline,
        log: Log,
    ) -> None:
        self._team, self._progress, self._limits = team, progress, limits
        self._settings, self._deadline, self._log = settings, deadline, log
        self._memory = progress.read(even_if_ended=settings.warmstart)
        self._pool, self._ending = EMPTY, Ending(EMPTY.market, settings=settings)

    def finish(self, owners: list[str]) -> SiteResult:
        try:
            while True:
                with suppress(Rejoined):
                    self._attempt()
                    break
        except Stop as stop:
            self._ending.stop = stop
        except ShareError as error:
            self._team.refuse(error)
            raise ShareError(str(error)) from error.__cause__
        except Exception:
            self._team.abandon()
            raise
        ending = self._ending
        if ending.outcome.is_setback:
            self._progress.forget()
        elif ending.history:
            self._progress.write(self._memory, has_ended=True)
        message = ending.stop.message if ending.stop else "All rows hold and the KKT conditions are met."
        if ending.horizons and not ending.stop:
            message += " The final times themselves are heuristic."
        result = SiteResult(ending, self._pool, owners, message)
        if unconfirmed := self._team.end(ending, result.prices["binding"].to_numpy()):
            result.message += (
                f" These owners did not confirm that they have their plans: {listing(unconfirmed)}."
            )
        return result

    def _attempt(self) -> None:
        settings, earlier = self._settings, self._ending
        self._pool = pool(self._team.gather(), self._limits)
        market, latest = self._pool.market, self._pool.latest
        history = earlier.history if market.row_names == earlier.market.row_names else []
        ending = self._ending = Ending(market, history=history, settings=settings)
        self._log.write(f"{counted(market.row_count, 'shared row')}: {listing(market.row_names)}")
        self._team.start(self._pool, history)
        session = Session(self._team, market, method_for(settings), settings, self._deadline)
        session.history = history
        session.observers += [
            lambda record: self._save(session, record),
            self._log.round,
            *callbacks(settings, market.row_names, self._deadline),
        ]
        try:
            if warm := restore(session, self._memory, latest):
                recover_plans(session)
            run_rounds(session, warm, latest, ending)
        finally:
            session.close_round(notify=False)
            ending.market, ending.iterate, ending.horizons = session.market, session.iterate, session.horizons
        if ending.stop and ending.stop.unexplained:
            with suppress(Stop, Rejoined):  # the questions of ADMM are part of every method
                explain(self._team, session, ending)

    def _save(self, session: Session, record: Round) -> None:
        if np.isfinite(np.append(record.price, session.iterate.use)).all():
            self._memory.remember(session)
            self._progress.write(self._memory, has_ended=False)
