"""Takes a session to a plan and a bound."""

import math
from typing import Any

import numpy as np

from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError, listing
from pyomo_share.messages import Report
from pyomo_share.messages.columns import Adopt
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.methods.column_generation.method import COLUMN_GENERATION, find_prices
from pyomo_share.results.ending import Check, Ending
from pyomo_share.settings import Settings
from pyomo_share.solvers.linear import is_affine
from pyomo_share.solvers.mixed.program import Effort
from pyomo_share.solving.integer.joint import Joint, submit
from pyomo_share.solving.integer.search import Search
from pyomo_share.solving.integer.verdict import give_verdict, whole_failure
from pyomo_share.solving.memory import Memory


def ends_by_gap(decomposition: Decomposition, settings: Settings) -> bool:
    """Whether this is a GapRun. It refuses what neither that nor the other methods can solve."""
    integers = integer_variables(decomposition)
    if integers and settings.method not in (COLUMN_GENERATION.name, "monolithic"):
        raise ShareError(
            f"method={settings.method!r} cannot solve for integer variables: {listing(integers)}. Use "
            "method='column_generation', or relax them with TransformationFactory('core.relax_integer_vars')."
        )
    if not integers and settings.method != COLUMN_GENERATION.name:
        return False
    subject = f"integer variables, such as {integers[0].name}" if integers else "method='column_generation'"
    if settings.backend == "shooting":
        remedy = " and method='column_generation'" * bool(integers)
        raise ShareError(f"Shooting does not work with {subject}. Use backend='simultaneous'{remedy}.")
    if free := [part for part in decomposition.parts if part.structure.horizons]:
        raise ShareError(
            f"Free final times do not work with {subject}. In {listing(free)}, replace until by a constraint "
            "at a fixed final time."
        )
    return True


def integer_variables(decomposition: Decomposition) -> list[Any]:
    pairs = zip(decomposition.parts, decomposition.variables, strict=True)
    return [variables[k] for part, variables in pairs for k in np.flatnonzero(part.structure.is_integer)]


class GapRun:
    """Column generation, or the monolithic solve of a model with integers."""

    def __init__(self, decomposition: Decomposition, session: Session, memory: Memory) -> None:
        settings, structures = session.settings, {part.structure for part in decomposition.parts}
        self._session, self._memory, self._sign = session, memory, decomposition.sign
        self._has_integers = any(structure.is_integer.any() for structure in structures)
        self._is_linear = all(map(is_affine, structures))
        gap = settings.gap if self._has_integers or "gap" in settings.given else settings.tol
        self._ledger = Ledger(session, gap, decomposition.sign, decomposition.constant_cost)
        self._joint = Joint(decomposition.parts, settings, memory.compiled)

    def finish(self, ending: Ending) -> Ending:
        """Run to the end, and fill in all of `ending` but the timings of the phases before."""
        session = self._session
        with np.errstate(all="ignore"):
            try:
                self._generate_columns() if session.method.splits else self._solve_whole()
                session.close_round()
            except Stop as stop:
                ending.stop = stop
            session.close_round(notify=False)
            ending.timings["rounds"] = session.deadline.lap()
            self._collect(ending)
            give_verdict(ending, self._ledger, self._is_linear)
            if ending.is_feasible and session.settings.check and not session.deadline.expired:
                ending.check = self._check(ending)
        ending.timings["report"] = session.deadline.lap()
        if not ending.outcome.is_setback:
            self._memory.remember(session)
        return ending

    def _generate_columns(self) -> None:
        session, ledger = self._session, self._ledger
        try:
            for _ in find_prices(ledger, relax_first=self._has_integers):
                Search(ledger, self._joint).run()
                if ledger.is_closed:
                    return
        except Stop as stop:
            by_callback = stop.outcome is Outcome.INTERRUPTED and not session.deadline.expired
            if ledger.plan is None and by_callback and session.settings.anytime:
                session.observers.clear()
                Search(ledger, self._joint).run()
            raise

    def _solve_whole(self) -> None:
        session, ledger = self._session, self._ledger
        session.count_round("monolithic")
        found, program = self._joint.solve_whole(
            ledger, Effort(gap=ledger.aim, nodes=session.settings.max_rounds)
        )
        ledger.raise_bound(found.bound)
        if found.points:
            everyone = np.arange(len(program.problems))
            submit(ledger, everyone, program.split(found.points[0]), np.empty(0, np.intp))
        session.deadline.check()
        if ledger.plan is None or not found.is_complete:
            raise whole_failure(found)

    def _collect(self, ending: Ending) -> None:
        """The best plan, its prices and its side payments."""
        session, ledger, pool = self._session, self._ledger, self._ledger.pool
        if ledger.price is not None:
            session.iterate = session.iterate._replace(price=ledger.price)
        if ledger.plan is not None:
            prices = session.market.post(session.iterate.price)
            try:
                session.team.ask([Adopt(number) for number in pool.number[ledger.plan].tolist()])
                plans = session.team.ask([Report(price, False, False) for price in prices])
            except Stop as lost:  # a worker
                ending.stop, plans = lost, []
            if plans and ledger.holds(use := np.concatenate([plan.use for plan in plans])):
                ending.plans, ending.is_feasible = plans, True
                ledger.objective = ledger.constant + sum(plan.cost for plan in plans)
                ending.objective = self._sign * ledger.objective
                session.iterate = session.iterate._replace(use=use)
                if ledger.price is not None:
                    ending.side_payments = pool.regrets(ledger.price)[ledger.plan]
        ending.market, ending.iterate, ending.history = session.market, session.iterate, session.history
        if not session.method.splits:  # branching gives no prices
            ending.iterate = session.iterate._replace(price=np.full(session.market.row_count, np.nan))

    def _check(self, ending: Ending) -> Check:
        session, ledger = self._session, self._ledger
        found, program = self._joint.solve_whole(ledger, Effort(gap=ledger.aim / 10))
        status, reference = Outcome.OPTIMAL, math.nan
        if found.points:
            reference = self._sign * (ledger.constant + program.outputs(found.points[0])[-1])
        if not found.points or not found.is_complete:
            failure = session.deadline.stop if session.deadline.expired else whole_failure(found)
            status = failure.outcome
        scale = max(abs(reference), 1e-3 * session.market.cost_scale)  # an optimum of zero has no size
        response_gap = math.nan if ending.side_payments is None else ending.side_payments.sum() / scale
        objective_gap = abs(ending.objective - reference) / scale
        is_supported = bool(response_gap <= max(ledger.gap, session.settings.tol))
        return Check(
            status.value,
            float(reference),
            float(objective_gap),
            math.nan,
            0,
            float(response_gap),
            is_supported,
        )
