"""The loop that runs every method, and alone decides that a point is optimal."""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from pyomo_share.arrays import largest
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.restart import restart
from pyomo_share.coordinator.session import Session
from pyomo_share.coordinator.shortage import ShortageMonitor
from pyomo_share.coordinator.stall import Stall
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages import Audit
from pyomo_share.tolerances import DISTANT, HEADROOM, ROUGH

_ENDLESS = 1e13  # times its first scale: use this large has no end
_MOST_AUDITS = 6
_MORE_FACTOR, _MOST_FACTOR = 4.0, 1e5  # on the penalties

Revision = Callable[[bool], bool]


class _Pause(Enum):
    CONVERGED = auto()
    REVISED = auto()
    OUTGROWN = auto()


def coordinate(session: Session, warm: bool, revise: Revision = lambda _: False) -> None:
    """Run a method until the session's iterate is optimal, or raise Stop.

    After each round `revise` hears whether the method has converged, and says whether it changed the
    problem.
    """
    try:
        try:
            _converge(session, warm, revise)
        except Stop as stop:
            if not _deserves_retry(session, stop):
                raise
            _retry_as_modelled(session, stop, revise)
    except Stop as stop:
        if stop.outcome is Outcome.INFEASIBLE and session.was_feasible:
            raise _lost_feasibility(stop) from None
        raise


def _deserves_retry(session: Session, stop: Stop) -> bool:
    """A limit that the user has set is final."""
    ran_out = stop.outcome is Outcome.ROUND_LIMIT and session.settings.max_rounds is None
    return session.method.retries_as_modelled and (stop.outcome.is_setback or ran_out)


def _retry_as_modelled(session: Session, first: Stop, revise: Revision) -> None:
    """Our scales are guesses. If the modeller's own fail too, the first attempt's report stands."""
    session.close_round()
    state = session.market, session.iterate
    session.start_over(as_modelled=True)
    session.renew_round_limit()
    try:
        _converge(session, False, revise)
    except Stop as second:
        if not second.outcome.is_setback and second.outcome is not Outcome.ROUND_LIMIT:
            raise
        session.market, session.iterate = state
        raise first if second.unexplained or not first.unexplained else second from None


def _converge(session: Session, warm: bool, revise: Revision) -> None:
    """Run the method to ever tighter targets, until a point passes the audit."""
    tol, first = session.settings.tol, session.market
    session.target, audits, first_round, patience = tol, 0, session.rounds, 0
    while True:
        try:
            pause = _run(session, warm, patience, revise)
        except Stop as stop:
            _recover(session, stop)
            warm = False
            continue
        warm = pause is not _Pause.OUTGROWN
        if pause is _Pause.REVISED:
            continue
        scales_agree = _measure_again(session)
        _require_bounded(session, first)
        if pause is _Pause.CONVERGED:
            session.audit_error = audit(session, session.iterate)
            if session.audit_error <= tol:
                return
            audits += 1
            if audits == _MOST_AUDITS:
                raise _imprecise(session)
            reached = max(min(session.target, session.errors.worst), session.target / 10)
            session.target = reached / 10 if scales_agree else tol
            patience = 1 + (session.rounds - first_round) // 2
        session.count_round("new units")


def _run(session: Session, warm: bool, patience: int, revise: Revision) -> _Pause:
    """The session's target may be out of reach, so after `patience` rounds tol is enough again."""
    shortage, stall = ShortageMonitor(session), Stall()
    try:
        for waited, iterate in enumerate(session.method.run(session, session.iterate, warm)):
            enough = session.target if waited < patience else session.settings.tol
            converged = session.note(iterate).worst <= enough
            if not np.isfinite(np.append(iterate.price, iterate.use)).all():
                message = "Prices or uses have become NaN. Try another method, or bound the variables."
                raise Stop(Outcome.FAILED, message, unexplained=True)
            if revise(converged):
                return _Pause.REVISED
            if converged:
                return _Pause.CONVERGED
            # With a large violation, huge use is only a wild answer to wrong prices.
            is_plausible = session.errors.feasibility < ROUGH and not session.as_modelled
            market = session.market
            if is_plausible and largest(iterate.use / market.use_scale[market.row]) > DISTANT:
                return _Pause.OUTGROWN
            shortage.observe()
            if _needs_new_scales(session, stall.observe(session.errors.worst)):
                session.count_round("new units")
                return _Pause.REVISED
    except Stop as stop:
        if stop.outcome in (Outcome.FAILED, Outcome.STALLED):
            shortage.probe()  # the deeper cause may be that there is not enough to go round
        raise
    return _Pause.CONVERGED  # the method has no more to offer, so the audit decides


def _needs_new_scales(session: Session, stalled: int) -> bool:
    """A poor start can leave the scales far off, so measure them again at a stall; ever less often."""
    if stalled < session.method.stall_patience * 2**session.stalls:
        return False
    session.stalls += 1
    return not _measure_again(session)


def _recover(session: Session, stop: Stop) -> None:
    """Non-convex sub-systems stray under a weak penalty, so start again with a stronger one, or raise."""
    has_strayed = stop.culprits and (stop.outcome is not Outcome.INFEASIBLE or session.penalty_factor > 1)
    if not (session.method.has_penalty and has_strayed and session.penalty_factor < _MOST_FACTOR):
        raise stop
    session.penalty_factor = max(HEADROOM, _MORE_FACTOR * session.penalty_factor)
    try:
        restart(session)
    except Stop as again:
        raise stop if again.outcome is Outcome.FAILED else again from None


def _measure_again(session: Session) -> bool:
    """Take scales from the iterate rather than from the start. Says whether they are much the same."""
    old = session.market
    session.measure_again()
    ratios = np.append(session.market.use_scale / old.use_scale, session.market.price_scale / old.price_scale)
    if largest(np.log(ratios)) < np.log(HEADROOM):
        return True
    session.iterate = session.iterate._replace(penalty=None, secant_pairs=())
    session.least_penalty[:] = 0.0  # in poor scales, a solver's error can pass for concavity
    return False


def audit(session: Session, iterate: Iterate) -> float:
    """The KKT error of the whole model, from each sub-system's own derivatives."""
    market, price, tol = session.market, iterate.price, session.settings.tol
    noise = np.abs(market.price_noise(iterate, tol))
    requests = [
        Audit(own, market.cost_scale, market.cost_ceiling, blur, tol)
        for own, blur in zip(market.post(price), market.post(noise), strict=True)
    ]
    feasibility, complementarity, _ = market.errors(iterate)
    return float(np.max([feasibility, complementarity, *session.team.ask(requests)]))


def _imprecise(session: Session) -> Stop:
    return Stop(
        Outcome.STALLED,
        "The method has settled, but not at a point that meets the KKT conditions. Give the variables "
        "starting values of the right size, and replace abs, min, max and Expr_if by smooth forms."
        + session.precision_reached,
    )


def _lost_feasibility(stop: Stop) -> Stop:
    return Stop(
        Outcome.FAILED,
        "The model is feasible, but the solver left the points that meet its rows and found no way back. "
        "Try another method, or tighter bounds around the starting values.",
        stop.culprits,
        stop.unexplained,
    )


def _require_bounded(session: Session, first: Market) -> None:
    """Use without end proves nothing unless the costs at stake have grown with it."""
    market = session.market
    growth = np.abs(session.iterate.use) / first.use_scale[market.row]
    if largest(growth) > _ENDLESS and _ENDLESS**0.5 * first.cost_ceiling < market.cost_ceiling < np.inf:
        endless = growth > _ENDLESS**0.5
        users = listing(market.subsystem_names[k] for k in np.unique(market.owner[endless]))
        rows = listing(market.row_names[k] for k in np.unique(market.row[endless]))
        raise Stop(
            Outcome.UNBOUNDED,
            f"The model is unbounded: {users} gain by using ever more of {rows}. Bound their variables, "
            "or check the objective's sense.",
            unexplained=True,
        )
