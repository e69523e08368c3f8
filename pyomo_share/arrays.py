"""Names for the arrays that every stage passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def largest(values: Vector) -> float:
    """The largest magnitude; zero if there is none, NaN if any is NaN."""
    return float(np.abs(values).max(initial=0.0))


def excess(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """How far each value lies above `upper` (positive) or below `lower` (negative)."""
    return values - np.clip(values, lower, upper)


def without_beyond(far: float, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The limits, less those that leave room of `far` or more from zero. Equal limits stay."""
    apart = lower < upper
    return np.where(apart & (lower <= -far), -np.inf, lower), np.where(apart & (upper >= far), np.inf, upper)


def largest_by(group: Index, values: Vector, groups: int) -> Vector:
    """The largest magnitude in each group; zero for an empty one."""
    result = np.zeros(groups)
    np.maximum.at(result, group, np.abs(values))
    return result


def sum_by(group: Index, values: Vector, groups: int) -> Vector:
    """The sum of each group."""
    return np.bincount(group, values, groups).astype(float, copy=False)
