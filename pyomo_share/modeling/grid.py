"""The time grid that all declared sub-systems have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.dae.plugins.colloc import calc_cp

from pyomo_share.errors import ShareError

_DECIMALS = 6  # pyomo.dae rounds every time point to this
_SHORTEST_ELEMENT = 1e-3  # below it, that rounding moves collocation points noticeably


def quadrature_weights(nodes: Any) -> Any:
    """The weights that integrate polynomials over [0, 1] from their values at the nodes."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))


def element_nodes(time: Any) -> Any:
    """Where the points of a finite element stand in it, from above 0 up to 1.

    None unless pyomo.dae has discretised the set by a scheme whose elements end on such a point.
    """
    info = time.get_discretization_info()
    if info.get("scheme") == "LAGRANGE-RADAU":
        return np.array(info["tau_points"][1:], float)
    return np.ones(1) if info.get("scheme") == "BACKWARD Difference" else None


def other_scheme(time: Any) -> str:
    """What to say of a discretised set that has no such nodes."""
    return (
        f"{time.name} is discretised by {time.get_discretization_info()['scheme']}. Use scheme='BACKWARD' "
        "with dae.finite_difference, or scheme='LAGRANGE-RADAU' with dae.collocation"
    )


@dataclass(frozen=True)
class Grid:
    """Control intervals of length `dt` from `origin`, each of `elements` elements with `ncp` points."""

    origin: float
    dt: float
    elements: int
    ncp: int

    def __post_init__(self) -> None:
        if self.dt / self.elements < _SHORTEST_ELEMENT:
            raise ShareError(
                f"dt / elements = {self.dt / self.elements:g} is too short for pyomo.dae, which rounds time "
                "points to six decimals. Measure time in a smaller unit."
            )

    @property
    def points_per_interval(self) -> int:
        return self.elements * self.ncp

    @cached_property
    def _nodes(self) -> Any:
        return np.array([*sorted(calc_cp(1, 0, self.ncp - 1)), 1.0])

    @cached_property
    def offsets(self) -> list[float]:
        """The collocation points of an interval, measured from its start."""
        step = self.dt / self.elements
        return [float((element + node) * step) for element in range(self.elements) for node in self._nodes]

    @cached_property
    def weights(self) -> list[float]:
        """The Radau quadrature weight of each point of an interval. They add up to `dt`."""
        return (np.tile(quadrature_weights(self._nodes), self.elements) * self.dt / self.elements).tolist()

    def time_of(self, interval: int, offset: float = 0.0) -> float:
        return round(self.origin + interval * self.dt + offset, _DECIMALS)

    def intervals_of(self, time: Any) -> range:
        """The intervals that a ContinuousSet spans."""
        first, last = (self._position(time, point, self.dt) for point in (time.first(), time.last()))
        return range(first, last)

    def missing_points(self, time: Any) -> list[float]:
        """The element boundaries that a ContinuousSet does not have yet."""
        step, spanned = self.dt / self.elements, self.intervals_of(time)
        present = {self._position(time, point, step) for point in time}
        wanted = range(spanned.start * self.elements, spanned.stop * self.elements)
        return [self.time_of(0, k * step) for k in wanted if k not in present]

    def _position(self, time: Any, point: float, step: float) -> int:
        position = round((point - self.origin) / step)
        if abs(self.origin + position * step - point) > 10.0**-_DECIMALS:
            raise ShareError(
                f"Point {point:g} of {time.name} is off the grid, which has steps of {step:g} from the "
                f"earliest start, {self.origin:g}. Move the point, or choose a dt that divides all of them."
            )
        return position
