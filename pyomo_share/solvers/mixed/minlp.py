"""Bonmin and IPOPT, from CasADi's wheel, as the engine of nonlinear programs."""

import ctypes
import io
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.sparse import csc_matrix

from pyomo_share.arrays import Vector
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.symbolic import pick
from pyomo_share.messages import Status
from pyomo_share.solvers.ipopt import Guard
from pyomo_share.solvers.mixed.program import Effort, Program, Solution, Task

_ACCURACY = 1e-9
_NO_PLAN = 1e49  # Bonmin's objective is above this until it has one
_CASADI = {"print_time": False, "show_eval_warnings": False, "inputs_check": False, "calc_lam_p": False}
_IPOPT = {"print_level": 0, "sb": "yes", "option_file_name": "", "honor_original_bounds": "yes"}
_RELAXATION = _IPOPT | {"tol": _ACCURACY, "bound_relax_factor": _ACCURACY / 10, "max_iter": 1000}
_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Invalid_Number_Detected": Status.NOT_A_NUMBER,
}
_bonmin_lock = threading.Lock()  # what it does to the output and to Ctrl-C concerns the whole process
# Unlike signal.signal, these work in any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class _Scales(NamedTuple):
    unknown: Vector
    row: Vector
    objective: float


class Minlp:
    """An Engine. It branches on the nonlinear relaxation, so its bounds hold if that is convex."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._limited = np.flatnonzero(np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
        self._numbers = np.concatenate([problem.parameters for problem in program.problems])
        # Sub-systems of one structure differ only in what is a parameter here, so they share their IPOPT.
        store = program.problems[0].nlp.workspaces if len(program.problems) == 1 else {}
        if (key := (Minlp, self._limited.tobytes())) not in store:
            statement, guard = self._state(), _Guard()
            store[key] = statement, guard, _solver("ipopt", statement, guard, {"ipopt": _RELAXATION})
        self._statement, self._guard, self._ipopt = store[key]

    def solve(self, task: Task, deadline: Deadline) -> Solution:
        program, self._guard.deadline = self._program, deadline
        if (task.lower > task.upper).any():
            return Solution(Status.INFEASIBLE)
        scales = _Scales(program.size, program.scale, program.objective_scale(task.weights))
        relaxed = self._relax(task, scales)
        if relaxed.status is not Status.SOLVED:  # the modeller's own scales may be better than ours
            scales = _Scales(np.ones(len(program.size)), np.ones(len(program.scale)), 1.0)
            second = self._relax(task, scales)
            relaxed = second if second.status is Status.SOLVED or relaxed.status is Status.FAILED else relaxed
        if task.is_relaxed or relaxed.status is not Status.SOLVED or not program.is_integer.any():
            return relaxed
        found = self._branch(task, relaxed.points[0], scales, deadline)
        return found._replace(bound=max(found.bound, relaxed.bound))

    def _relax(self, task: Task, scales: _Scales) -> Solution:
        start = self._program.start if task.known is None else task.known
        x, objective, ending = self._run(self._ipopt, task, start, scales)
        if (status := _STATUS.get(ending, Status.FAILED)) is not Status.SOLVED:
            return Solution(status, is_complete=not self._guard.deadline.expired)
        return Solution(status, [x], objective * scales.objective)

    def _branch(self, task: Task, start: Vector, scales: _Scales, deadline: Deadline) -> Solution:
        effort = task.effort._replace(seconds=max(min(task.effort.seconds, deadline.seconds_left), _ACCURACY))
        options = {
            "discrete": self._program.is_integer.tolist(),
            "bonmin": _bonmin_options(effort, scales.objective),
        }
        bonmin = _solver("bonmin", self._statement, self._guard, options)
        with _bonmin_lock, self._guard.keeping_ctrl_c(), redirect_stdout(io.StringIO()):  # it always prints
            x, objective, ending = self._run(bonmin, task, start, scales)
        is_complete = ending in ("SUCCESS", "INFEASIBLE") and not deadline.expired
        if ending not in ("SUCCESS", "LIMIT_EXCEEDED") or not objective < _NO_PLAN:
            return Solution(Status.INFEASIBLE if is_complete else Status.FAILED, is_complete=is_complete)
        # Bonmin does not tell its bound, but a search that it completes has proved this much.
        objective *= scales.objective
        bound = objective - max(effort.allowance, effort.gap * abs(objective), _ACCURACY * scales.objective)
        return Solution(Status.SOLVED, [x], bound if is_complete else -math.inf, is_complete)

    def _run(self, solver: Any, task: Task, start: Vector, scales: _Scales) -> tuple[Vector, float, str]:
        program, rows, size = self._program, self._limited, scales.unknown
        weights = np.append(task.weights, task.constant) / scales.objective
        try:
            found = solver(
                x0=np.clip(start, task.lower, task.upper) / size,
                p=np.concatenate([self._numbers, size, scales.row[rows], weights]),
                lbx=task.lower / size,
                ubx=task.upper / size,
                lbg=(program.row_lower / scales.row)[rows],
                ubg=(program.row_upper / scales.row)[rows],
            )
        except RuntimeError:  # Bonmin gives up on a relaxation that IPOPT cannot solve
            return start, math.inf, ""
        return found["x"].full().ravel() * size, float(found["f"]), solver.stats()["return_status"]

    def _state(self) -> dict[str, Any]:
        program, functions = (
            self._program,
            [problem.nlp.outputs.function for problem in self._program.problems],
        )
        scaled, size = (casadi.SX.sym(name, len(program.size)) for name in ("x", "size"))
        numbers = [casadi.SX.sym("p", function.numel_in(1)) for function in functions]
        row_scale = casadi.SX.sym("scale", len(self._limited))
        weights = casadi.SX.sym("weights", len(program.offset) - program.local_count + 1)
        unknowns = casadi.vertsplit(
            scaled * size, np.cumsum([0, *(f.numel_in(0) for f in functions)]).tolist()
        )
        pieces = [function(x, p) for function, x, p in zip(functions, unknowns, numbers, strict=True)]
        outputs = casadi.densify(casadi.DM(csc_matrix(program.adder)) @ casadi.vertcat(*pieces))
        return {
            "x": scaled,
            "p": casadi.vertcat(*numbers, size, row_scale, weights),
            "f": casadi.dot(weights, casadi.vertcat(outputs[program.local_count :, 0], 1)),
            "g": pick(outputs, self._limited) / row_scale,
        }


def _solver(name: str, statement: dict[str, Any], guard: Guard, options: dict[str, Any]) -> Any:
    return casadi.nlpsol(name, name, statement, _CASADI | options | {"iteration_callback": guard})


def _bonmin_options(effort: Effort, scale: float) -> dict[str, Any]:
    options = _IPOPT | {
        "algorithm": "B-BB",
        "bb_log_level": 0,
        "tol": _ACCURACY,
        "cutoff_decr": _ACCURACY,
        "allowable_gap": effort.allowance / scale,
        "allowable_fraction_gap": effort.gap,
    }
    if effort.nodes is not None:
        options["node_limit"] = effort.nodes
    if math.isfinite(effort.seconds):
        options["time_limit"] = effort.seconds
    return options


class _Guard(Guard):
    """It also takes Ctrl-C back from Bonmin at each iteration."""

    _handler: int | None = None

    def eval(self, arguments: Any) -> list[int]:
        if self._handler is not None:
            _set_handler(signal.SIGINT, self._handler)
        return super().eval(arguments)

    @contextmanager
    def keeping_ctrl_c(self) -> Iterator[None]:
        """Bonmin installs a handler of its own, which ends the process, and never takes it away."""
        self._handler = _get_handler(signal.SIGINT)
        try:
            yield
        finally:
            _set_handler(signal.SIGINT, self._handler)
            self._handler = None
