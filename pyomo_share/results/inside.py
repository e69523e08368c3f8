"""A look inside one sub-system after a solve: as a Pyomo model, or through its solver's log."""

import io
import math
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Block, Constraint, Expression, Objective, Param, Set, quicksum
from pyomo.core.expr import identify_variables, is_fixed

from pyomo_share.agents.host import AgentSettings, Host
from pyomo_share.deadline import Deadline, Stop
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.decompose.parts import STATIC
from pyomo_share.decompose.split import split
from pyomo_share.messages import Quote, SetHorizon, Survey
from pyomo_share.modeling.costs import add_block
from pyomo_share.modeling.subsystem import lineage
from pyomo_share.results.ending import Ending
from pyomo_share.results.units import without_unit
from pyomo_share.solvers.local import Goal
from pyomo_share.solvers.verbosity import VERBOSE


def subsystem_model(ending: Ending, decomposition: Decomposition, k: int) -> Any:
    """A clone that minimises the sub-system's own cost and its bill, under its own rows alone."""
    (model, copies), part = _clone(decomposition.holders[0]), decomposition.parts[k]
    variables = [copies[id(variable)] for variable in decomposition.variables[k]]
    values = ending.plans[k].values if ending.plans else part.start
    for variable, value in zip(variables, values.tolist(), strict=True):
        if math.isfinite(value):
            variable.set_value(value, skip_validation=True)
    own = set(map(id, variables))

    def own_terms(expression: Any, sign: float) -> Any:
        return quicksum(
            weight * without_unit(term)
            for weight, term in split(expression, sign, is_fixed)
            if weight and any(id(v) in own for v in identify_variables(term, include_fixed=False))
        )

    objectives = list(copies[id(decomposition.model)].component_data_objects(Objective, active=True))
    costs = [own_terms(objective.expr, decomposition.sign) for objective in objectives]
    uses = {row.name: copies[id(row)] for row in (decomposition.shared_rows[j] for j in part.shared_rows)}
    rows = [copies[id(row)] for row in _rows_in_force(ending, decomposition, k)]
    _deactivate_all_but(model, rows, variables)

    priced = add_block(model, "priced")
    priced.rows = Set(initialize=list(uses))
    prices = dict(zip(uses, np.nan_to_num(ending.price[part.shared_rows]).tolist(), strict=True))
    priced.price = Param(priced.rows, initialize=prices, mutable=True)
    priced.use = Expression(priced.rows, initialize={n: own_terms(row.body, 1.0) for n, row in uses.items()})
    priced.cost = Expression(expr=quicksum(costs))
    priced.objective = Objective(expr=priced.cost + quicksum(priced.price[n] * priced.use[n] for n in uses))
    return model


def _clone(model: Any) -> tuple[Any, dict[int, Any]]:
    """A clone, and the copy of each component by the id of its original."""
    copies: dict[int, Any] = {}
    # Pyomo logs an error for each initialiser that it cannot copy, as in WaterTAP. They are not needed again.
    with LoggingIntercept(io.StringIO(), "pyomo.core"):
        return model.clone(memo=copies), copies


def _rows_in_force(ending: Ending, decomposition: Decomposition, k: int) -> list[Any]:
    """Those after a free final time are not."""
    rows, timeline = decomposition.rows[k], decomposition.parts[k].structure.timeline
    if timeline is None or k not in ending.horizons:
        return rows
    runs = timeline.interval < ending.horizons[k]
    return [
        row for row, point in zip(rows, timeline.row_point, strict=True) if point == STATIC or runs[point]
    ]


def _deactivate_all_but(model: Any, rows: list[Any], variables: list[Any]) -> None:
    """Blocks go too, so that diagnostics do not report the variables of other sub-systems as unused."""
    kept = set(map(id, rows))
    needed = [*rows, *variables, *(v for row in rows for v in identify_variables(row.expr))]
    homes = {id(block): block for block in (component.parent_block() for component in needed)}
    kept.update(id(block) for home in homes.values() for block in lineage(home))
    for component in list(model.component_data_objects((Constraint, Objective, Block), active=True)):
        if id(component) not in kept:
            component.deactivate()


def subsystem_log(ending: Ending, decomposition: Decomposition, k: int) -> str:
    """Put a round of ADMM to the sub-system, with every attempt that its agent makes.

    The agent is asked directly, since its host would first try Newton steps, which have no log.
    """
    market, part = ending.market, decomposition.parts[k]
    rows, log, was_verbose = part.shared_rows, io.StringIO(), VERBOSE.set(True)
    deadline = Deadline(ending.settings.timelimit)
    try:
        with redirect_stdout(log), np.errstate(all="ignore"):
            host = Host([part], AgentSettings.of(ending.settings), deadline, {})
            (sizes,) = host.ask([Survey(market.limit_size[rows])])
            if k in ending.horizons:
                host.ask([SetHorizon(ending.horizons[k], True)])
            last_use = ending.plans[k].use if ending.plans else sizes.use
            penalty = market.price_scale[rows] / market.use_scale[rows]
            quote = Quote(np.nan_to_num(ending.price[rows]), penalty, np.nan_to_num(last_use))
            verdict = host.agents[0].adopt(Goal(quote), deadline).name.lower().replace("_", " ")
    except Stop as stop:
        verdict = stop.message
    finally:
        VERBOSE.reset(was_verbose)
    return f"{log.getvalue()}\n{part.name}: {verdict}".lstrip()
