"""Sparse least squares."""

from typing import Any

import numpy as np
from scipy.sparse import block_array, eye_array
from scipy.sparse.linalg import splu

from pyomo_share.arrays import Vector


def least_squares(matrix: Any, right: Vector, ridge: float) -> Vector:
    """By the augmented system. The ridge keeps columns that repeat each other from explaining anything."""
    height, width = matrix.shape
    system = block_array([[eye_array(height), matrix], [matrix.T, -ridge * eye_array(width)]])
    return splu(system.tocsc()).solve(np.append(right, np.zeros(width)))[height:]
