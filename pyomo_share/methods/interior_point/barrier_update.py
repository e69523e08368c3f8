"""When the barrier falls, and how far. Neither rule raises it, so the filter is reset finitely often."""

from pyomo_share.methods.interior_point.whole import Position
from pyomo_share.tolerances import HEADROOM, STEEPEST

KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 10.0, 0.2, 1.5  # Waechter and Biegler (2006), Eq. 7


def solves_barrier_problem(here: Position, barrier: float) -> bool:
    return here.error(barrier) <= KAPPA_EPSILON * barrier


def monotone_barrier(here: Position, barrier: float, is_solved: bool, least: float) -> float:
    """The rule of Fiacco and McCormick, as in IPOPT: solve each barrier problem, then fall superlinearly."""
    while is_solved and barrier > least:
        barrier = min(_KAPPA_MU * barrier, barrier**_THETA_MU)
        is_solved = solves_barrier_problem(here, barrier)
    return barrier


def adaptive_barrier(here: Position, barrier: float, is_solved: bool, last_length: float) -> float:
    """Long-step path following: after a long step, aim for a tenth of the mean complementarity.

    This does not wait for the slowest of a thousand sub-systems. The barrier stays in proportion to the
    other residuals, and does not fall superlinearly, which jams linear models at their limits.
    """
    residuals = here.residuals
    floor = max(residuals.feasibility, residuals.stationarity / STEEPEST) / HEADROOM
    aim = max(residuals.mean_product / KAPPA_EPSILON, floor)
    if last_length >= 1 / 2 and aim < barrier / 2:
        return aim
    return barrier / KAPPA_EPSILON if is_solved else barrier
