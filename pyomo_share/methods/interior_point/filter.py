"""Which trial points the line search accepts (Waechter and Biegler 2006, Section 2.3)."""

import math

import numpy as np

from pyomo_share.messages.newton import Merit
from pyomo_share.tolerances import SHARPEST

_GAMMA_THETA = _GAMMA_PHI = 1e-5
_GAMMA_ALPHA = 0.05
_S_THETA, _S_PHI = 1.1, 2.3
_ETA_PHI = 1e-4
_THETA_RANGE = 1e4  # from the first violation to one that is small, and to one that is too large


class Filter:
    """Pairs of violation and barrier cost. A new point must beat each pair in the one or the other.

    A trial comes from `here`, by `length` of a step along which the barrier cost has the slope `descent`.
    """

    def __init__(self, first: Merit, barrier: float) -> None:
        size = max(1.0, first.violation)
        self.small, self._too_large = size / _THETA_RANGE, size * _THETA_RANGE
        self.reset(barrier)

    def reset(self, barrier: float) -> None:
        self.barrier = barrier
        self._pairs: list[tuple[float, float]] = []

    def tighten(self, trial: Merit) -> None:
        """Forget pairs that block good steps, at the price of a lower ceiling (Section 3.2, Case I)."""
        if self._too_large > 10 * trial.violation:
            self._too_large /= 10
            self._pairs = []

    def add(self, point: Merit) -> None:
        self._pairs.append(self._margins(point))

    def admits(self, trial: Merit) -> bool:
        cost = self._cost(trial)
        is_new = all(trial.violation < violation or cost < bar for violation, bar in self._pairs)
        return is_new and math.isfinite(cost) and trial.violation < self._too_large

    def accepts(self, here: Merit, trial: Merit, length: float, descent: float) -> bool:
        """Steps A-5.3 and A-5.4."""
        if not self.admits(trial):
            return False
        if here.violation <= self.small and length > _switching_length(here, descent):
            return self._armijo(here, trial, length, descent)
        violation, bar = self._margins(here)
        return trial.violation <= violation or self._cost(trial) <= bar

    def record(self, here: Merit, trial: Merit, length: float, descent: float) -> None:
        """Step A-7: bar the way back from an accepted trial, unless that has lowered the cost enough."""
        if not (length > _switching_length(here, descent) and self._armijo(here, trial, length, descent)):
            self.add(here)

    def shortest(self, here: Merit, descent: float) -> float:
        """The length below which no trial can be expected to pass (Eq. 23)."""
        length = _GAMMA_THETA
        if descent < 0:
            length = min(length, _GAMMA_PHI * here.violation / -descent)
        if here.violation <= self.small:
            length = min(length, _switching_length(here, descent))
        return max(_GAMMA_ALPHA * length, SHARPEST)

    def _armijo(self, here: Merit, trial: Merit, length: float, descent: float) -> bool:
        return self._cost(trial) <= self._generous_cost(here) + _ETA_PHI * length * descent

    def _margins(self, point: Merit) -> tuple[float, float]:
        return (1 - _GAMMA_THETA) * point.violation, self._generous_cost(point) - _GAMMA_PHI * point.violation

    def _generous_cost(self, point: Merit) -> float:
        return self._cost(point) + SHARPEST * abs(self._cost(point))

    def _cost(self, point: Merit) -> float:
        return point.cost + self.barrier * point.nearness


def _switching_length(here: Merit, descent: float) -> float:
    """A longer step promises more in cost than there is to gain in violation (Eq. 19)."""
    if descent >= 0:
        return math.inf
    return float(np.power(here.violation, _S_THETA) / np.power(-descent, _S_PHI))
