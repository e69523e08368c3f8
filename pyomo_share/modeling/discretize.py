"""The `share.discretize` transformation."""

import logging
import math
import traceback
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from pyomo.core import Constraint, Transformation, TransformationFactory, quicksum
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.compare import compare_expressions
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import expand_components, update_contset_indexed_component

from pyomo_share.errors import ShareError, ShareWarning, listing
from pyomo_share.modeling.costs import build_costs, running
from pyomo_share.modeling.grid import Grid
from pyomo_share.modeling.marks import share
from pyomo_share.modeling.resource import SharedResource, resources
from pyomo_share.modeling.snapshot import undone_on_failure
from pyomo_share.modeling.stale import stale_sums
from pyomo_share.modeling.subsystem import Declaration, declarations, is_discretised, lineage


@TransformationFactory.register("share.discretize", doc="Put all declared sub-systems on one time grid.")
class Discretize(Transformation):
    """Radau collocation on a common grid, with piecewise-constant controls, costs and resource rows."""

    def _create_using(self, model: Any, **settings: Any) -> Any:
        raise ShareError(
            "share.discretize works in place, because the rules of a clone still refer to the original "
            "model. Use apply_to(), and clone afterwards."
        )

    def _apply_to(self, model: Any, dt: Any = None, elements: int = 1, ncp: int = 3, **unknown: Any) -> None:
        dynamic = _dynamic_subsystems(model)
        _check_settings(dt, elements, ncp, unknown)
        grid = Grid(min(d.time.first() for d in dynamic), dt, elements, ncp)
        clocks = {id(d.time): d.time for d in dynamic}
        missing = {key: grid.missing_points(time) for key, time in clocks.items()}
        drawn = [(resource, _draws(resource, dynamic, grid)) for resource in resources(model)]
        _warn_of_sums(model, dynamic, grid)

        with undone_on_failure(model.model(), *dynamic):
            with _explained():
                _collocate(model, clocks, missing, grid)
            for declaration in dynamic:
                _build_subsystem(declaration, grid)
            for resource, draws in drawn:
                _build_rows(resource, draws, grid)


def _check_settings(dt: Any, elements: Any, ncp: Any, unknown: dict[str, Any]) -> None:
    if unknown:
        raise ShareError(f"share.discretize has no setting {listing(unknown)}. Use dt, elements and ncp.")
    if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
        raise ShareError(f"share.discretize needs dt, the length of a control interval, above 0; got {dt!r}.")
    for name, count in ("elements", elements), ("ncp", ncp):
        if not isinstance(count, Integral) or count < 1:
            raise ShareError(f"{name} must be a whole number of at least 1; got {count!r}.")


def _dynamic_subsystems(model: Any) -> list[Declaration]:
    dynamic = [d for d in declarations(model) if d.time is not None]
    if not dynamic:
        raise ShareError(
            f"{model.name} has no dynamic sub-system. Declare each with ps.subsystem(block, time=...)."
        )
    if done := {id(d.time): d.time for d in dynamic if is_discretised(d.time)}:
        advice = (
            "Apply share.discretize only once."
            if any(d.holds_controls for d in dynamic)
            else "Leave share.discretize out: call ps.subsystem after your own discretisation, and in "
            "place of a SharedResource write a Constraint over time and ps.share it."
        )
        raise ShareError(f"Already discretised: {listing(done.values())}. {advice}")
    return dynamic


def _warn_of_sums(model: Any, dynamic: list[Declaration], grid: Grid) -> None:
    coarse = {id(d.time): d.time for d in dynamic if len(d.time) <= len(grid.intervals_of(d.time))}
    controls = {id(v) for d in dynamic for path in d.control_trajectories() for v in path.values()}
    if stale := list(stale_sums(model, list(coarse.values()), controls)):
        message = (
            f"These sum over the few time points that exist before discretising, and will miss the others: "
            f"{listing(stale)}. Create them after share.discretize, or use running_cost."
        )
        warnings.warn(message, ShareWarning, stacklevel=4)


@contextmanager
def _explained() -> Iterator[None]:
    """Turn a failure in pyomo.dae into a ShareError, in place of what it would log."""

    def is_no_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    logging.getLogger("pyomo.dae").addFilter(is_no_error)
    try:
        yield
    except Exception as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        expanded = [
            f.f_locals["comp"] for f in frames if f.f_code is update_contset_indexed_component.__code__
        ]
        raise ShareError(
            f"{expanded[-1].name if expanded else 'The model'} could not be discretised, so the model was "
            f"left as it was. {type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}. Rules are "
            "called again for new time points: give a Param over time a default, such as a function of t, "
            "and read other data by interpolation."
        ) from error
    finally:
        logging.getLogger("pyomo.dae").removeFilter(is_no_error)


def _draws(resource: SharedResource, dynamic: list[Declaration], grid: Grid) -> list[tuple[Declaration, Any]]:
    """Each draw with the sub-system whose run it belongs to."""
    if not resource._draws:
        raise ShareError(f"Nothing draws on {resource.name}. Call {resource.name}.draw(x), or delete it.")
    by_clock = defaultdict(list)
    for declaration in dynamic:
        by_clock[id(declaration.time)].append(declaration)
    draws = []
    for amount in resource._draws:
        time = amount.index_set()
        candidates = by_clock[id(time)]
        holders = [id(block) for block in lineage(amount[time.last()].parent_block())]
        owners = [d for d in candidates if id(d.block) in holders]
        # A draw outside every block can go by its clock, unless runs on that clock may end apart.
        if not owners and (len(candidates) == 1 or not any(d.until for d in candidates)):
            owners = candidates
        if not owners:
            raise ShareError(
                f"{resource.name} draws {amount.name}, which belongs to no declared sub-system. "
                f"Put it on a Block that is declared with ps.subsystem(block, time={time.name})."
            )
        draws.append((owners[-1], amount))
    for interval in {k for declaration, _ in draws for k in grid.intervals_of(declaration.time)}:
        resource._capacity_at(grid.time_of(interval, grid.dt / 2))
    return draws


def _collocate(model: Any, clocks: dict[int, Any], missing: dict[int, list[float]], grid: Grid) -> None:
    # pyomo.dae visits the whole block that it is applied to, so each clock gets the smallest
    # block that holds it and its derivatives. One last pass reaches the rows outside those.
    scopes = {key: list(lineage(time.parent_block())) for key, time in clocks.items()}
    for derivative in model.component_objects(DerivativeVar):
        holders = {id(block) for block in lineage(derivative.parent_block())}
        for key in {id(time) for time in derivative.get_continuousset_list()} & scopes.keys():
            scopes[key] = [block for block in scopes[key] if id(block) in holders]
    for key, time in clocks.items():
        for point in missing[key]:
            time.add(point)
        time.set_changed(True)
        time._fe = list(time)
        collocation = TransformationFactory("dae.collocation")
        collocation.apply_to(scopes[key][0], wrt=time, nfe=len(time) - 1, ncp=grid.ncp)
    expand_components(model)


def _build_subsystem(declaration: Declaration, grid: Grid) -> None:
    time = declaration.time
    declaration.held_on = tuple(time)[:: grid.points_per_interval]
    intervals, controls = declaration.intervals(), declaration.control_trajectories()
    build_costs(declaration, [grid.weights] * len(intervals))
    held = {t: points[-1] for points in intervals for t in points[:-1]} | {time.first(): intervals[0][-1]}
    hold = declaration.built.hold = Constraint(range(len(controls)), time)
    for number, control in enumerate(controls):
        for t, end in held.items():
            hold[number, t] = control[t] == control[end]


def _build_rows(resource: SharedResource, draws: list[tuple[Declaration, Any]], grid: Grid) -> None:
    terms = defaultdict(list)  # interval -> for each draw, its value at each point
    varying = set()
    for declaration, amount in draws:
        first, intervals = grid.intervals_of(declaration.time).start, declaration.intervals()
        is_control = any(amount is control for control in declaration.controls)
        controls = declaration.control_trajectories()
        for k, points in enumerate(intervals):
            terms[first + k].append([running(declaration, k) * amount[t] for t in points])
            if not is_control and not _is_held(amount, points, controls):
                varying.add(first + k)

    rows = {}
    for interval in sorted(terms):
        capacity = resource._capacity_at(grid.time_of(interval, grid.dt / 2))
        # Where every draw is constant one row says it all, and copies would make its price ambiguous.
        spans = dict(enumerate(grid.weights)) if interval in varying else {-1: grid.dt}
        for point, duration in spans.items():
            t = grid.time_of(interval, grid.offsets[point])
            rows[t] = (None, quicksum(values[point] for values in terms[interval]), capacity)
            resource._durations[t] = duration
    resource.limit = Constraint(list(rows))
    for t, row in rows.items():
        resource.limit[t] = row
    share(resource.limit)


def _is_held(amount: Any, points: list[float], controls: list[dict[float, Any]]) -> bool:
    """Whether a draw is constant on an interval, given that the controls are."""
    at_end = {id(control[t]): control[points[-1]] for control in controls for t in points}
    forms = [replace_expressions(amount[t], at_end, remove_named_expressions=True) for t in points]
    return all(compare_expressions(form, forms[-1], include_named_exprs=False) for form in forms[:-1])
