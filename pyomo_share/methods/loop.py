"""The loop that runs every method, and alone decides that a point is optimal."""

from collections.abc import Callable

import numpy as np

from pyomo_share.arrays import largest
from pyomo_share.errors import listing
from pyomo_share.messages import Audit
from pyomo_share.methods.market import Market
from pyomo_share.methods.session import Method, Session
from pyomo_share.methods.shortage import ShortageWatch
from pyomo_share.watch import Outcome, Stop

_OUTGROWN = 1e4  # times its unit: use this large calls for new units
_ENDLESS = 1e14  # times its first unit: use this large has no end
_UNITS_AGREE = 100
_MOST_AUDITS = 6


def coordinate(
    session: Session, method: Method, warm: bool, revise: Callable[[bool], bool] = lambda _: False
) -> None:
    """Run a method until the session's iterate is optimal, or raise Stop.

    After each round `revise` hears whether the method has converged, and says whether it changed the
    problem.
    """
    first_unit, tol = session.market.use_unit, session.settings.tol
    target, audits = tol, 0
    while True:
        market, shortage = session.market, ShortageWatch(session)
        try:
            for iterate in method(session, session.iterate, warm):
                converged = session.note(iterate).worst <= target
                if revise(converged):
                    break
                if converged:
                    if (error := _audit(session)) <= tol:
                        return
                    session.ask([None] * len(market.subsystem_names), "audit")  # it was not the last word
                    target, audits = min(target, session.errors.worst) / 10, audits + 1
                    if audits == _MOST_AUDITS:
                        raise _imprecise(error)
                    if not _units_agree(market, session.market):
                        target = tol
                        break
                elif largest(iterate.use / market.use_unit[market.row]) > _OUTGROWN:
                    _require_bounded(session, first_unit)
                    session.measure_again()
                    session.iterate = iterate._replace(penalty=None)
                    break
                shortage.observe()
        except Stop as stop:
            if stop.outcome in (Outcome.FAILED, Outcome.STALLED):
                shortage.probe()  # the deeper cause may be that there is not enough to go round
            raise
        warm = True


def _audit(session: Session) -> float:
    """The KKT error of the whole model, in units taken from the answer rather than from the start."""
    session.measure_again()
    market, iterate = session.market, session.iterate
    local = session.team.ask([Audit(price, market.cost_unit) for price in market.post(iterate.price)])
    feasibility, complementarity, _ = market.errors(iterate)
    return float(np.max([feasibility, complementarity, *local]))


def _units_agree(old: Market, new: Market) -> bool:
    ratios = np.concatenate([new.use_unit / old.use_unit, new.price_unit / old.price_unit])
    return largest(np.log(ratios)) < np.log(_UNITS_AGREE)


def _imprecise(error: float) -> Stop:
    return Stop(
        Outcome.STALLED,
        f"The method has settled, but the KKT conditions hold only to {error:.1e}. Loosen tol, give the "
        "variables starting values of the right size, and replace abs, min, max and Expr_if by smooth forms.",
    )


def _require_bounded(session: Session, first_unit: np.ndarray) -> None:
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
