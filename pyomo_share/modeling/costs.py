"""Builds the costs and the `until` row of a sub-system whose time is discretised."""

from typing import TYPE_CHECKING, Any

from pyomo.core import Block, Constraint, Objective, Var, quicksum
from pyomo.core.expr import InequalityExpression
from pyomo.core.expr.numvalue import as_numeric

from pyomo_share.errors import ShareError

if TYPE_CHECKING:
    from pyomo_share.modeling.subsystem import Declaration


def add_block(parent: Any, name: str) -> Any:
    """A new Block on `parent`, under a name that is still free."""
    while parent.component(name) is not None:
        name += "_"
    parent.add_component(name, Block(concrete=True))
    return parent.component(name)


def build_costs(declaration: "Declaration", weights: list[list[float]]) -> None:
    """Add the Block `share`. For each interval, `weights` has the quadrature weight of each of its points."""
    intervals = declaration.intervals()
    built = declaration.built = add_block(declaration.block, "share")
    if declaration.until:
        # Fixed at the latest final time, which is what other solvers see. A solve sets them.
        built.running = Var(range(len(intervals)), initialize=1.0)
        built.running.fix()

    def at_final_time(argument: str) -> Any:
        if not declaration.until:
            return _evaluate(declaration, argument, declaration.time.last())
        return quicksum(
            (running(declaration, k) - running(declaration, k + 1))
            * _evaluate(declaration, argument, points[-1])
            for k, points in enumerate(intervals)
        )

    costs = []
    if declaration.running_cost:
        costs += [
            running(declaration, k) * (weight * _evaluate(declaration, "running_cost", t))
            for k, points in enumerate(intervals)
            for weight, t in zip(weights[k], points, strict=True)
        ]
    if declaration.final_cost:
        costs.append(at_final_time("final_cost"))
    if costs:
        built.cost = Objective(expr=quicksum(costs))
    if declaration.until:
        built.until = Constraint(expr=at_final_time("until") <= 0)


def running(declaration: "Declaration", interval: int) -> Any:
    """One while the sub-system runs, and zero after its final time."""
    if interval >= len(declaration.grid) - 1:
        return 0
    return declaration.built.running[interval] if declaration.until else 1


def _evaluate(declaration: "Declaration", argument: str, time: float) -> Any:
    """A cost at one time, or by how much `until` is missed then."""
    block = declaration.block
    try:
        result = getattr(declaration, argument)(block, time)
        if argument != "until":
            as_numeric(result)
            return result
    except Exception as error:
        raise ShareError(
            f"{argument} of {block.name} failed at t = {time:g}: {error!r}. "
            "It must be a rule (block, t) that returns an expression at any time point."
        ) from error
    if not isinstance(result, InequalityExpression):
        raise ShareError(f"until of {block.name} must return one inequality, such as b.x[t] >= 1.")
    smaller, larger = result.args
    return smaller - larger
