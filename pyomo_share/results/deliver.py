"""Hands an Ending to the user, as Pyomo's results object and as values in the model."""

from typing import Any

from pyomo.core import maximize, minimize
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from pyomo_share.deadline import Outcome
from pyomo_share.decompose.decomposition import Decomposition, collector_paused
from pyomo_share.results.answer import has_answer
from pyomo_share.results.ending import Ending
from pyomo_share.results.load import attach_solution, load
from pyomo_share.results.message import closing_message
from pyomo_share.results.report import ShareResult

_STATUS = {
    Outcome.OPTIMAL: SolverStatus.ok,
    Outcome.FEASIBLE: SolverStatus.ok,
    Outcome.FAILED: SolverStatus.error,
    Outcome.INTERRUPTED: SolverStatus.aborted,
}


def deliver(model: Any, ending: Ending, decomposition: Decomposition) -> SolverResults:
    settings = ending.settings
    message = closing_message(ending, decomposition)
    results = _results(model, ending.outcome, message)
    _describe_problem(results.problem, ending, decomposition)
    # Set past SolverResults, which would try to write it into its YAML.
    vars(results)["share"] = ShareResult(ending, decomposition, message)
    if not has_answer(ending):
        return results
    if ending.outcome is Outcome.TIME_LIMIT:
        results.solver.status = (
            SolverStatus.aborted
        )  # as Pyomo's MILP solvers say of a plan they were left with
    with collector_paused():
        if settings.load_solutions:
            load(model, ending, decomposition)
        else:
            attach_solution(results, model, ending, decomposition)
    return results


def _results(model: Any, outcome: Outcome, message: str) -> SolverResults:
    results = SolverResults()
    results.problem.name, results.solver.name = model.name, "dual_share"
    results.solver.status = _STATUS.get(outcome, SolverStatus.warning)
    results.solver.termination_condition = TerminationCondition(outcome.value)
    results.solver.message = results.solver.termination_message = message
    return results


def _describe_problem(problem: Any, ending: Ending, decomposition: Decomposition) -> None:
    minimises = decomposition.sign > 0
    problem.sense = minimize if minimises else maximize
    problem.number_of_variables = sum(map(len, decomposition.variables))
    problem.number_of_constraints = sum(map(len, decomposition.rows)) + len(decomposition.shared_rows)
    reached, proved = ("upper_bound", "lower_bound") if minimises else ("lower_bound", "upper_bound")
    if has_answer(ending):
        setattr(problem, reached, ending.objective)
    if ending.bound is not None:
        setattr(problem, proved, ending.bound)
