"""The loop that runs every method, and alone decides that a point is optimal."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.errors import listing
from pyomo_share.messages import Audit
from pyomo_share.methods.market import Iterate
from pyomo_share.methods.regroup import regroup
from pyomo_share.methods.session import Method, Session
from pyomo_share.methods.shortage import ShortageWatch
from pyomo_share.methods.stall import Stall
from pyomo_share.watch import Outcome, Stop

_OUTGROWN = 1e4  # times its unit: use this large calls for new units
_PLAUSIBLE = 0.1  # with a larger violation, huge use is only a wild answer to wrong prices
_ENDLESS = 1e13  # times its first unit: use this large has no end
_UNITS_AGREE = 100
_MOST_AUDITS = 6
_STALLED = {"aladin": 8, "admm": 40}  # rounds without halving the error
_FIRST_CAUTION, _MORE_CAUTION, _MOST_CAUTION = 100.0, 4.0, 1e5

Revision = Callable[[bool], bool]


class _Pause(Enum):
    CONVERGED = auto()
    REVISED = auto()
    OUTGROWN = auto()


def coordinate(session: Session, method: Method, warm: bool, revise: Revision = lambda _: False) -> None:
    """Run a method until the session's iterate is optimal, or raise Stop.

    After each round `revise` hears whether the method has converged, and says whether it changed the
    problem.
    """
    tol, first_unit = session.settings.tol, session.market.use_unit
    target, audits, first_round, patience = tol, 0, session.rounds, 0
    while True:
        try:
            pause = _run(session, method, warm, target, patience, revise)
        except Stop as stop:
            _recover(session, stop)
            warm = False
            continue
        warm = pause is not _Pause.OUTGROWN
        if pause is _Pause.REVISED:
            continue
        _require_bounded(session, first_unit)
        units_agree = _measure_again(session)
        if pause is _Pause.CONVERGED:
            if (error := audit(session, session.iterate)) <= tol:
                return
            audits += 1
            if audits == _MOST_AUDITS:
                raise _imprecise(error)
            target = max(min(target, session.errors.worst), target / 10) / 10 if units_agree else tol
            patience = 1 + (session.rounds - first_round) // 2
        session.count_round("new units")


def _run(
    session: Session, method: Method, warm: bool, target: float, patience: int, revise: Revision
) -> _Pause:
    """Aim for `target`. That may be out of reach, so after `patience` rounds tol is enough again."""
    shortage, stall = ShortageWatch(session), Stall()
    try:
        for waited, iterate in enumerate(method(session, session.iterate, warm)):
            converged = session.note(iterate).worst <= (target if waited < patience else session.settings.tol)
            if not np.isfinite(np.append(iterate.price, iterate.use)).all():
                message = "Prices or uses have become NaN. Try another method, or bound the variables."
                raise Stop(Outcome.FAILED, message, unexplained=True)
            if revise(converged):
                return _Pause.REVISED
            if converged:
                return _Pause.CONVERGED
            market, is_plausible = session.market, session.errors.feasibility < _PLAUSIBLE
            if is_plausible and largest(iterate.use / market.use_unit[market.row]) > _OUTGROWN:
                return _Pause.OUTGROWN
            shortage.observe()
            if _needs_new_units(session, stall.observe(session.errors.worst)):
                session.count_round("new units")
                return _Pause.REVISED
    except Stop as stop:
        if stop.outcome in (Outcome.FAILED, Outcome.STALLED):
            shortage.probe()  # the deeper cause may be that there is not enough to go round
        raise
    return _Pause.CONVERGED  # the method has no more to offer, so the audit decides


def _needs_new_units(session: Session, stalled: int) -> bool:
    """A poor start can leave the units far off, so measure them again at a stall; ever less often."""
    step = session.history[-1].step
    if stalled < _STALLED.get(step, math.inf) * 2**session.stalls:
        return False
    session.stalls += 1
    # ADMM would lose what it has learnt, but ALADIN's trust region takes the shape of the units.
    return not _measure_again(session) or step == "aladin"


def _recover(session: Session, stop: Stop) -> None:
    """Non-convex sub-systems stray under a weak penalty, so start again with a stronger one, or raise."""
    has_penalty = session.settings.method not in ("subgradient", "monolithic")
    has_strayed = stop.culprits and (stop.outcome is not Outcome.INFEASIBLE or session.caution > 1)
    if not (has_penalty and has_strayed and session.caution < _MOST_CAUTION):
        raise stop
    session.caution = max(_FIRST_CAUTION, _MORE_CAUTION * session.caution)
    try:
        regroup(session)
    except Stop as again:
        raise stop if again.outcome is Outcome.FAILED else again from None


def _measure_again(session: Session) -> bool:
    """Take units from the iterate rather than from the start. Says whether they are much the same."""
    old = session.market
    session.measure_again()
    ratios = np.append(session.market.use_unit / old.use_unit, session.market.price_unit / old.price_unit)
    if largest(np.log(ratios)) < np.log(_UNITS_AGREE):
        return True
    session.iterate = session.iterate._replace(penalty=None, lessons=())
    return False


def audit(session: Session, iterate: Iterate) -> float:
    """The KKT error of the whole model, from each sub-system's own derivatives."""
    market = session.market
    local = session.team.ask(
        [Audit(price, market.cost_unit, market.cost_ceiling) for price in market.post(iterate.price)]
    )
    feasibility, complementarity, _ = market.errors(iterate)
    return float(np.max([feasibility, complementarity, *local]))


def _imprecise(error: float) -> Stop:
    return Stop(
        Outcome.STALLED,
        f"The method has settled, but the KKT conditions hold only to {error:.1e}. Loosen tol, give the "
        "variables starting values of the right size, and replace abs, min, max and Expr_if by smooth forms.",
    )


def _require_bounded(session: Session, first_unit: Vector) -> None:
    market = session.market
    endless = np.abs(session.iterate.use) > _ENDLESS * first_unit[market.row]
    if endless.any():
        users = listing(market.subsystem_names[k] for k in np.unique(market.owner[endless]))
        rows = listing(market.row_names[k] for k in np.unique(market.row[endless]))
        raise Stop(
            Outcome.UNBOUNDED,
            f"The model is unbounded: {users} gain by using ever more of {rows}. Bound their variables, "
            "or check the objective's sense.",
        )
