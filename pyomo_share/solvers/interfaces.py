"""One call of the user's solver, through whichever of Pyomo's three solver interfaces it has."""

import io
import logging
import math
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common import results as current
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.opt import TerminationCondition

from pyomo_share.deadline import Deadline
from pyomo_share.errors import ShareError
from pyomo_share.solvers.verbosity import VERBOSE

_LINES_SHOWN = 25
_CONDITION = TerminationCondition
OPTIMAL = _CONDITION.optimal, _CONDITION.globallyOptimal, _CONDITION.locallyOptimal
_CUT_SHORT = _CONDITION.maxTimeLimit, _CONDITION.maxIterations, _CONDITION.maxEvaluations, _CONDITION.feasible
_lock = threading.RLock()  # Pyomo's solvers share their temporary files and their captured output


class Reply(NamedTuple):
    condition: TerminationCondition
    is_loaded: bool = False  # the model holds a solution, and in `dual` the duals that the solver gave
    bound: float | None = None  # on the objective, from below
    crash: str = ""  # what to tell the user, if the solver itself broke down


def call_solver(
    solver: Any, model: Any, deadline: Deadline, keepfiles: bool = False, seconds: float = math.inf
) -> Reply:
    """Minimise a model of our own within `seconds` and the deadline. The solver keeps its own settings."""
    with quietly(deadline) as output, _temporary_files(keepfiles):
        seconds = max(min(seconds, deadline.seconds_left), 0.0)
        try:
            if isinstance(solver, SolverBase):
                return _call_current(solver, model, seconds, keepfiles)
            if isinstance(solver, appsi.Solver):
                return _call_appsi(solver, model, seconds, keepfiles)
            return _call_legacy(solver, model, seconds, keepfiles)
        except subprocess.TimeoutExpired:
            return Reply(_CONDITION.maxTimeLimit)
        except ApplicationError as error:
            return _crashed(output.getvalue() or str(error))
        except ArithmeticError:
            return Reply(_CONDITION.error)
        except (PyomoException, ValueError, TypeError, NotImplementedError) as error:
            if "No variables appear" in str(error):  # all cancel, so any point is as good as the start
                return Reply(_CONDITION.optimal, is_loaded=True)
            deadline.check()
            raise ShareError(
                f"The block_solver cannot take this model: {error}. Choose one that can."
            ) from error


def is_available(solver: Any) -> bool:
    is_wrapped = isinstance(solver, LegacySolverWrapper | appsi.LegacySolverInterface)
    if isinstance(solver, SolverBase | appsi.Solver) and not is_wrapped:
        return bool(solver.available())
    return bool(solver.available(exception_flag=False))


def _call_legacy(solver: Any, model: Any, seconds: float, keepfiles: bool) -> Reply:
    keywords: dict[str, Any] = {
        name: True for name, on in [("keepfiles", keepfiles), ("tee", VERBOSE.get())] if on
    }
    if math.isfinite(seconds):  # some take whole seconds only; Pyomo ends an executable one second later
        keywords["timelimit"] = max(round(seconds), 1)
    results = solver.solve(model, load_solutions=False, **keywords)
    condition, bound = results.solver.termination_condition, results.problem.lower_bound
    if is_loaded := condition in OPTIMAL or (condition in _CUT_SHORT and len(results.solution) > 0):
        model.solutions.load_from(results)
    return Reply(condition, is_loaded, bound if isinstance(bound, int | float) else None)


def _call_current(solver: Any, model: Any, seconds: float, keepfiles: bool) -> Reply:
    """For pyomo.contrib.solver, whose keywords last for one call. Its legacy wrapper would keep them."""
    config = solver.config
    keywords: dict[str, Any] = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    if math.isfinite(seconds):
        keywords["time_limit"] = max(min(seconds, config.time_limit or math.inf), 1e-3)
    if "writer_config" in config and "linear_presolve" in config.writer_config:
        # Rows that the writer removes get no dual, and those of the others may be wrong.
        keywords["writer_config"] = config.writer_config.value() | {"linear_presolve": False}
    if keepfiles and config.working_dir is None:
        keywords["working_dir"] = "."
    if VERBOSE.get():
        keywords["tee"] = True
    solve = (
        super(LegacySolverWrapper, solver).solve if isinstance(solver, LegacySolverWrapper) else solver.solve
    )
    results = solve(model, **keywords)
    if getattr(results.extra_info, "return_code", 0):
        return _crashed(results.solver_log or "")
    if results.termination_condition is current.TerminationCondition.emptyModel:
        return Reply(_CONDITION.optimal, is_loaded=True)
    condition = current.legacy_termination_condition_map.get(results.termination_condition, _CONDITION.error)
    has_point = results.solution_status in (current.SolutionStatus.optimal, current.SolutionStatus.feasible)
    return _loaded(model, condition, has_point, results.solution_loader, results.objective_bound)


def _call_appsi(solver: Any, model: Any, seconds: float, keepfiles: bool) -> Reply:
    own = solver.config
    is_wrapped = isinstance(solver, appsi.LegacySolverInterface)
    solve = super(appsi.LegacySolverInterface, solver).solve if is_wrapped else solver.solve
    solver.config = config = own()
    config.load_solution, config.stream_solver = False, own.stream_solver or VERBOSE.get()
    if math.isfinite(seconds):
        config.time_limit = max(min(seconds, own.time_limit or math.inf), 1e-3)
    if keepfiles and "keepfiles" in config:
        config.keepfiles = True
    try:
        results = solve(model)
    finally:
        solver.config = own
    condition = appsi.legacy_termination_condition_map[results.termination_condition]
    has_point = results.best_feasible_objective is not None
    return _loaded(model, condition, has_point, results.solution_loader, results.best_objective_bound)


def _loaded(model: Any, condition: Any, has_point: bool, loader: Any, bound: float | None) -> Reply:
    if not (condition in OPTIMAL or (has_point and condition in _CUT_SHORT)):
        return Reply(condition)
    loader.load_vars()
    if model.component("dual") is not None:
        with suppress(RuntimeError, NotImplementedError, PyomoException):  # it has none
            model.dual.update(loader.get_duals())
    return Reply(condition, True, bound)


def _crashed(output: str) -> Reply:
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    ending = "\n".join(lines[-_LINES_SHOWN:]) or "(it printed nothing)"
    return Reply(
        _CONDITION.error,
        crash=f"The block_solver crashed. Check its options, or choose another. Its output ends:\n{ending}\n",
    )


@contextmanager
def quietly(deadline: Deadline) -> Iterator[io.StringIO]:
    """Deal with a Pyomo solver, one thread at a time, and collect the errors that Pyomo would print."""
    while not _lock.acquire(timeout=0.1):
        deadline.check()
    try:
        with LoggingIntercept(output := io.StringIO(), "pyomo", logging.ERROR):
            yield output
    finally:
        _lock.release()


@contextmanager
def _temporary_files(keep: bool) -> Iterator[None]:
    """Pyomo leaves its files behind when an executable fails or runs out of time."""
    ours = TempfileManager.push()
    try:
        yield
    finally:
        while TempfileManager.pop(remove=not keep) is not ours:
            pass
