"""Takes a user's model to an Ending."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_share.coordinator.market import Market
from pyomo_share.deadline import Deadline, Stop
from pyomo_share.decompose.decomposition import Decomposition, decompose, unread
from pyomo_share.decompose.pitfalls import warn_of_pitfalls
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.results.answer import has_answer
from pyomo_share.results.confirm import confirm
from pyomo_share.results.ending import Ending
from pyomo_share.results.log import Log
from pyomo_share.results.suffixes import needs_multipliers
from pyomo_share.settings import Settings
from pyomo_share.solving.auto import AutoRun
from pyomo_share.solving.callback import callbacks
from pyomo_share.solving.memory import Memory
from pyomo_share.solving.methods import method_for
from pyomo_share.solving.run import Run


def solve_model(
    model: Any, settings: Settings, memory: Memory, deadline: Deadline, log: Log, remote: RemoteTeam | None
) -> tuple[Decomposition, Ending]:
    is_auto = settings.method == "auto"
    try:
        decomposition = decompose(
            model,
            must_split=method_for(settings).splits and not is_auto,
            for_shooting=settings.backend == "shooting",
            allow_external=settings.block_solver is not None,
            deadline=deadline,
        )
    except Stop as stop:
        return unread(model), _unstarted(stop, settings, deadline)
    warn_of_pitfalls(model)
    has_integers = any(part.structure.is_integer.any() for part in decomposition.parts)
    if has_integers and "method" not in settings.given:
        settings = replace(settings, method="column_generation")
    in_effect = settings
    if len(decomposition.parts) == 1 and not has_integers and method_for(settings).splits and not is_auto:
        # There is nobody to coordinate with, and the whole is no larger than its one part.
        in_effect, remote = replace(settings, method="monolithic", max_rounds=None), None

    run, reading = (AutoRun if is_auto else Run)(decomposition, in_effect, memory, deadline), deadline.lap()
    log.opening(decomposition, in_effect)
    names = [row.name for row in decomposition.shared_rows] if settings.callback else []
    observers = [log.round, *callbacks(settings, names, deadline)]
    ending = run.finish(remote, observers, needs_multipliers(model, settings))
    ending.settings, ending.timings = settings, {"read": reading, **ending.timings}
    if "compile" not in ending.timings:  # it was cut short
        ending.timings["compile"] = deadline.lap()
    if settings.check and has_answer(ending):
        confirm(model, ending, decomposition, deadline)
    return decomposition, ending


def _unstarted(stop: Stop, settings: Settings, deadline: Deadline) -> Ending:
    numbers, links = np.empty(0), np.empty(0, np.intp)
    market = Market([], [], numbers, numbers, links, links, numbers, numbers)
    stop.message += " The model was still being read."
    return Ending(market, stop, timings={"read": deadline.lap()}, settings=settings)
