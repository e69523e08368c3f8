"""Bonmin and IPOPT, from CasADi's wheel, as the engine of nonlinear programs."""

import ctypes
import io
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csc_matrix

from pyomo_share.arrays import Vector
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.mixed.program import Effort, Program, Solution, Task

_ACCURACY = 1e-9
_NO_PLAN = 1e49  # Bonmin's objective is above this until it has one
_CASADI = {"print_time": False, "show_eval_warnings": False, "inputs_check": False, "calc_lam_p": False}
_IPOPT = {"print_level": 0, "sb": "yes", "option_file_name": "", "honor_original_bounds": "yes"}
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


class Minlp:
    """An Engine. It branches on the nonlinear relaxation, so its bounds hold if that is convex."""

    def __init__(self, program: Program) -> None:
        self._program, self._guard = program, _Guard()
        self._limited = np.flatnonzero(np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
        self._statement = self._state()
        options = _IPOPT | {"tol": _ACCURACY, "bound_relax_factor": _ACCURACY / 10, "max_iter": 1000}
        self._ipopt = self._solver("ipopt", options)

    def solve(self, task: Task, deadline: Deadline) -> Solution:
        program = self._program
        if (task.lower > task.upper).any():
            return Solution(Status.INFEASIBLE)
        scale = program.objective_scale(task.weights)
        relaxed = self._relax(task, scale, deadline)
        if task.is_relaxed or relaxed.status is not Status.SOLVED or not program.is_integer.any():
            return relaxed
        found = self._branch(task, relaxed.points[0], scale, deadline)
        return found._replace(bound=max(found.bound, relaxed.bound))

    def _relax(self, task: Task, scale: float, deadline: Deadline) -> Solution:
        self._guard.deadline = deadline
        start = self._program.start if task.known is None else task.known
        x, objective, ending = self._run(self._ipopt, task, start, scale)
        if (status := _STATUS.get(ending, Status.FAILED)) is not Status.SOLVED:
            return Solution(status, is_complete=not deadline.expired)
        return Solution(status, [x], objective * scale)

    def _branch(self, task: Task, start: Vector, scale: float, deadline: Deadline) -> Solution:
        effort = task.effort
        seconds = max(min(effort.seconds, deadline.seconds_left), _ACCURACY)
        bonmin = self._solver("bonmin", _bonmin_options(effort._replace(seconds=seconds), scale))
        with _bonmin_lock, self._guard.keeping_ctrl_c(), redirect_stdout(io.StringIO()):  # it always prints
            x, objective, ending = self._run(bonmin, task, start, scale)
        is_complete = ending in ("SUCCESS", "INFEASIBLE") and not deadline.expired
        if ending not in ("SUCCESS", "LIMIT_EXCEEDED") or not objective < _NO_PLAN:
            return Solution(Status.INFEASIBLE if is_complete else Status.FAILED, is_complete=is_complete)
        # Bonmin does not tell its bound, but a search that it completes has proved this much.
        objective *= scale
        bound = objective - max(effort.allowance, effort.gap * abs(objective), _ACCURACY * scale)
        return Solution(Status.SOLVED, [x], bound if is_complete else -math.inf, is_complete)

    def _run(self, solver: Any, task: Task, start: Vector, scale: float) -> tuple[Vector, float, str]:
        program, rows = self._program, self._limited
        try:
            found = solver(
                x0=np.clip(start, task.lower, task.upper) / program.size,
                p=np.append(task.weights, task.constant) / scale,
                lbx=task.lower / program.size,
                ubx=task.upper / program.size,
                lbg=(program.row_lower / program.scale)[rows],
                ubg=(program.row_upper / program.scale)[rows],
            )
        except RuntimeError:  # Bonmin gives up on a relaxation that IPOPT cannot solve
            return start, math.inf, ""
        return found["x"].full().ravel() * program.size, float(found["f"]), solver.stats()["return_status"]

    def _state(self) -> dict[str, Any]:
        program, rows = self._program, self._limited.tolist()
        scaled = casadi.SX.sym("x", len(program.size))
        weights = casadi.SX.sym("weights", len(program.offset) - program.local_count + 1)
        ends = np.cumsum([0, *(problem.nlp.size for problem in program.problems)]).tolist()
        pieces = [
            problem.nlp.outputs.function(x, problem.parameters)
            for problem, x in zip(
                program.problems, casadi.vertsplit(scaled * program.size, ends), strict=True
            )
        ]
        outputs = casadi.densify(casadi.DM(csc_matrix(program.adder)) @ casadi.vertcat(*pieces))
        objective = casadi.dot(weights, casadi.vertcat(outputs[program.local_count :, 0], 1))
        limited = outputs[rows, 0] / program.scale[rows] if rows else casadi.SX(0, 1)
        return {"x": scaled, "p": weights, "f": objective, "g": limited}

    def _solver(self, name: str, options: dict[str, Any]) -> Any:
        settings = _CASADI | {name: options, "iteration_callback": self._guard}
        if name == "bonmin":
            settings["discrete"] = self._program.is_integer.tolist()
        return casadi.nlpsol(name, name, self._statement, settings)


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


class _Guard(casadi.Callback):
    """Lets a Deadline stop a solver between iterations."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline, self._handler = Deadline(), None
        self.construct("guard", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        if self._handler is not None:
            _set_handler(signal.SIGINT, self._handler)
        return [int(self.deadline.expired)]

    @contextmanager
    def keeping_ctrl_c(self) -> Iterator[None]:
        """Bonmin installs a handler of its own, which ends the process, and never takes it away."""
        self._handler = _get_handler(signal.SIGINT)
        try:
            yield
        finally:
            _set_handler(signal.SIGINT, self._handler)
            self._handler = None
