"""HiGHS, for linear programs with or without integer variables."""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy.sparse import csc_array

from pyomo_share.arrays import Mask, Vector
from pyomo_share.deadline import Deadline

ModelStatus = highspy.HighsModelStatus
_BY_COLUMN, _MINIMISE = 1, 1


class LinearProgram(NamedTuple):
    """Minimise `cost . x + constant`, with x and `matrix @ x` between their limits."""

    cost: Vector
    lower: Vector
    upper: Vector
    matrix: csc_array
    row_lower: Vector
    row_upper: Vector
    is_integer: Mask | None = None
    constant: float = 0.0


def load(program: LinearProgram, **options: Any) -> highspy.Highs:
    """A silent HiGHS that holds the program."""
    highs, matrix = highspy.Highs(), program.matrix
    for name, value in {"output_flag": False, "parallel": "off", **options}.items():
        highs.setOptionValue(name, value)
    is_integer = np.zeros(len(program.cost)) if program.is_integer is None else program.is_integer
    highs.passModel(
        *(len(program.cost), len(program.row_lower), matrix.nnz, _BY_COLUMN, _MINIMISE, program.constant),
        *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
        *(matrix.indptr, matrix.indices, matrix.data, is_integer.astype(np.int32)),
    )
    return highs


def solve(highs: highspy.Highs, deadline: Deadline) -> ModelStatus:
    """Solve a continuous program from the last basis, and from scratch if that leads nowhere."""
    for _ in range(2):
        _run(highs, deadline.seconds_left)
        if highs.getModelStatus() in (ModelStatus.kOptimal, ModelStatus.kTimeLimit):
            break
        status = highs.getModelStatus()
        highs.clearSolver()
    else:
        return status
    return highs.getModelStatus()


def branch(highs: highspy.Highs, deadline: Deadline, seconds: float, least_nodes: int = 0) -> ModelStatus:
    """Solve a program with integers. Ctrl-C or the end of its time leaves the best plan found.

    It may overrun `seconds`, but not the deadline, to get through `least_nodes`.
    """
    own = Deadline(seconds)

    def watch(event: Any) -> None:
        event.interrupt(deadline.expired or (own.expired and event.data_out.mip_node_count >= least_nodes))

    highs.cbMipInterrupt.subscribe(watch)
    _run(highs, min(math.inf if least_nodes else seconds, deadline.seconds_left))
    return highs.getModelStatus()


def values(highs: highspy.Highs) -> Vector | None:
    """The point found, if it is feasible."""
    is_feasible = highs.getInfoValue("primal_solution_status")[1] == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if is_feasible else None


def _run(highs: highspy.Highs, seconds: float) -> None:
    highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))  # its clock never restarts
    highs.run()
