"""A problem with all the rows and variables that its modeller wrote, and the way back from it."""

from pyomo_share.arrays import sum_by
from pyomo_share.backends.problem import Point, Problem, pose
from pyomo_share.backends.simultaneous import compile_simultaneous


def unreduced(problem: Problem) -> Problem:
    """Without presolve and without an integrator."""
    structure, nlp = problem.part.structure, problem.nlp
    if nlp.size == structure.variable_count and nlp.row_count == structure.row_count:
        return problem
    if "unreduced" not in nlp.workspaces:
        nlp.workspaces["unreduced"] = compile_simultaneous(structure, presolve=False)
    return pose(problem.part, nlp.workspaces["unreduced"], *problem.horizon)


def without_presolve(problem: Problem) -> Problem:
    """Presolve changes a solver's path, so an attempt that is to match plain IPOPT's must do without."""
    return problem if problem.nlp.integrates else unreduced(problem)


def reduced_point(problem: Problem, source: Problem, point: Point) -> Point:
    """A point of `source`, which is the problem without presolve, as a point of the problem."""
    if source.nlp is problem.nlp:
        return point
    nlp, (values,) = problem.nlp, source.nlp.values(point.x, source.parameters)
    alias = nlp.alias[source.nlp.variables]
    return Point(
        problem.point_at(values[nlp.variables]).x,
        point.row_multipliers[nlp.rows],
        sum_by(alias[alias >= 0], point.bound_multipliers[alias >= 0], nlp.size),
    )
