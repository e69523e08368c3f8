"""Condensed models, padded to one size so that they make a BlockProgram."""

from collections.abc import Sequence

import numpy as np

from pyomo_share.arrays import Index, Matrix, Vector
from pyomo_share.messages.aladin import LocalModel
from pyomo_share.methods.aladin.block_program import BlockProgram
from pyomo_share.tolerances import FAR, LARGE

_OF_A_ROW = 4  # variables in the block of a shared row: its give, its two slacks, and its total


def are_stackable(models: Sequence[LocalModel], shared_rows: int) -> bool:
    """Whether they are large together, diagonal in their Hessians, and mostly dense when padded."""
    entries = sum(len(m.limit_jacobian.value) + len(m.use_jacobian.value) for m in models)
    width, height = max(len(m.gradient) for m in models), max(len(m.limit_lower) for m in models)
    padded = (len(models) + shared_rows) * (height + shared_rows + width) * max(width, _OF_A_ROW)
    return max(LARGE, padded / 4) < entries and all(
        np.array_equal(m.hessian.row, m.hessian.column)
        and np.isinf([m.step_lower, m.step_upper]).all()
        and (m.limit_lower < m.limit_upper).all()
        for m in models
    )


class StackedModels:
    """A block for each sub-system, and then one for each shared row."""

    def __init__(
        self, models: Sequence[LocalModel], rows: Sequence[Index], size: Vector, users: Vector
    ) -> None:
        """`rows` are the shared rows of each model, which are measured in `size`."""
        limits = list(map(_upper_limits, models))
        widths = np.array([len(m.gradient) for m in models] + [0] * len(size))
        width, height = max(widths.max(), _OF_A_ROW), max(_OF_A_ROW, *(len(room) for _, room in limits))
        self._is_step, self._count = np.arange(width) < widths[:, None], len(models)
        self._limits, self._room = np.zeros((len(widths), height, width)), np.ones((len(widths), height))
        self._coupling = np.zeros((len(widths), len(size), width))
        for k, (model, own, (normals, room)) in enumerate(zip(models, rows, limits, strict=True)):
            self._limits[k, : len(room), : widths[k]], self._room[k, : len(room)] = normals, room
            row, column, value = model.use_jacobian
            self._coupling[k, own[row], column] = value / size[own[row]]
        # A shared limit holds back all its users, so its barrier is as heavy as theirs together.
        self._weight = np.append(np.ones(len(models)), np.maximum(users, 1.0))

    def program(
        self,
        gradient: Vector,
        curvature: Vector,
        give: Vector,
        slack_costs: Vector,
        lower: Vector,
        upper: Vector,
    ) -> BlockProgram:
        """The program of CoupledQp, which names the arguments."""
        gradients, curvatures = np.zeros(self._is_step.shape), np.ones(self._is_step.shape)
        gradients[self._is_step], curvatures[self._is_step] = gradient, curvature
        shared, each, is_range = slice(self._count, None), np.arange(len(give)), lower < upper
        gradients[shared, :3] = slack_costs.reshape(3, -1).T
        curvatures[shared, 1:3], curvatures[shared, 3] = 0.0, ~is_range
        ones = np.ones(len(give))
        self._coupling[self._count + each, each, :4] = np.column_stack([-give, -ones, ones, -ones * is_range])
        room = np.column_stack([0 * ones, 0 * ones, -lower, upper])
        holds = np.column_stack([ones, ones, is_range, is_range]) * (room < FAR)
        self._limits[shared, range(4), [1, 2, 3, 3]] = holds * [-1, -1, -1, 1]
        self._room[shared, :4] = np.where(holds, room, 1.0)
        total = np.where(is_range, 0.0, lower)
        return BlockProgram(
            gradients, curvatures, self._limits, self._room, self._coupling, total, self._weight
        )

    def flattened(self, x: Matrix) -> Vector:
        """The steps, and then the gives and the slacks of the shared rows."""
        return np.append(x[self._is_step], x[self._count :, :3].T)


def _upper_limits(model: LocalModel) -> tuple[Matrix, Vector]:
    """Its limits as `normals @ step <= room`."""
    normals = np.zeros((len(model.limit_lower), len(model.gradient)))
    normals[model.limit_jacobian[:2]] = model.limit_jacobian.value
    room = np.append(model.limit_upper, -model.limit_lower)
    return np.vstack([normals, -normals])[room < FAR], room[room < FAR]
