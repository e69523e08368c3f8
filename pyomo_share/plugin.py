"""`SolverFactory('dual_share')`."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults

from pyomo_share._version import VERSION
from pyomo_share.coordinator.session import Observer, Round
from pyomo_share.deadline import Deadline, interruption
from pyomo_share.decompose.decomposition import Decomposition, decompose
from pyomo_share.decompose.pitfalls import warn_of_pitfalls
from pyomo_share.errors import ShareError
from pyomo_share.executors.threads import one_blas_thread
from pyomo_share.results.deliver import deliver, has_answer
from pyomo_share.results.load import dual_suffix
from pyomo_share.results.log import open_log
from pyomo_share.settings import Settings, read_settings
from pyomo_share.signals import programs_own_code, relaying_signals
from pyomo_share.solvers.external import find_solver
from pyomo_share.solving.memory import Keeper
from pyomo_share.solving.methods import method_for
from pyomo_share.solving.run import Run, workers

# The pyomo command passes these to every solver. They concern files and timers that we do not have.
_NOT_FOR_US = ("solver_io", "report_timing", "file_determinism")


@dataclass(frozen=True)
class Progress:
    """What a callback is given after each round. The errors are relative, as `tol` is."""

    round: int
    step: str
    seconds: float
    feasibility: float
    complementarity: float
    stationarity: float
    prices: dict[str, float]


@SolverFactory.register("dual_share", doc="Coordinates sub-systems that share resources (pyomo_share)")
class DualShare:
    """The solver. Settings given here or in `options` are defaults for every solve."""

    name = "dual_share"

    def __init__(self, options: Mapping[str, Any] | str | None = None, **settings: Any) -> None:
        self.options = Bunch()
        self.set_options(options)
        self.set_options(settings)
        self._keeper = Keeper()

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, VERSION.split(".")))

    def config_block(self, init: bool = False) -> Any:
        """The flags of the pyomo command."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def set_options(self, options: Mapping[str, Any] | str | None) -> None:
        """Add to `options`, from a mapping or from text such as "method=aladin tol=1e-6"."""
        for name, value in _as_mapping(options).items():
            self.options[name] = value

    def __enter__(self) -> "DualShare":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(
        self,
        model: Any,
        *,
        options: Mapping[str, Any] | str | None = None,
        options_string: str = "",
        **keywords: Any,
    ) -> SolverResults:
        """Keywords outrank `options`, which outrank the solver's own. Neither outlives the call."""
        given = (
            _as_mapping(self.options)
            | _as_mapping(options)
            | _as_mapping(options_string)
            | _as_mapping(keywords)
        )
        settings = read_settings(given)
        method = method_for(settings)
        if settings.block_solver is not None:
            find_solver(settings.block_solver)
        deadline = Deadline(settings.timelimit)
        with relaying_signals(deadline), open_log(settings) as log, self._keeper.lend() as memory:
            with workers(settings, deadline) as remote, one_blas_thread():
                decomposition = decompose(
                    model,
                    must_split=method.splits,
                    for_shooting=settings.backend == "shooting",
                    allow_external=settings.block_solver is not None,
                )
                warn_of_pitfalls(model)
                run, reading = Run(decomposition, settings, memory, deadline), deadline.lap()
                log.opening(decomposition)
                ending = run.finish(
                    remote,
                    [log.round, *_callbacks(settings, decomposition, deadline)],
                    dual_suffix(model) is not None,
                )
            results = deliver(model, ending, decomposition, settings)
            if has_answer(ending) and settings.load_solutions:
                memory.was_loaded = True
            results.share.timings = {"read": reading, **ending.timings, "load": deadline.lap()}
            results.solver.time = results.solver.wallclock_time = deadline.elapsed
            log.write(f"{ending.outcome.value}: {results.share.message}")
            rounds = results.share.rounds
            log.write(f"objective {ending.objective:.8g} after {rounds} rounds, {deadline.elapsed:.2f} s")
            if ending.check:
                log.write(str(ending.check))
        return results


def _as_mapping(options: Any) -> dict[str, Any]:
    if isinstance(options, str):
        pairs = [word.partition("=") for word in shlex.split(options)]
        if malformed := [name for name, equals, _ in pairs if not equals]:
            raise ShareError(f"The option {malformed[0]!r} has no value. Write options as name=value.")
        options = {name: value for name, _, value in pairs}
    if options is not None and not hasattr(options, "items"):
        raise ShareError(f"options must be a dict of settings, not {options!r}.")
    items = options.items() if options is not None else ()
    # The pyomo command sends timelimit=None beside a timelimit in its options.
    return {k: v for k, v in items if k not in _NOT_FOR_US and not (k == "timelimit" and v is None)}


def _callbacks(settings: Settings, decomposition: Decomposition, deadline: Deadline) -> list[Observer]:
    if settings.callback is None:
        return []
    names = [row.name for row in decomposition.shared_rows]

    def notify(record: Round) -> None:
        prices = dict(zip(names, record.price.tolist(), strict=True))
        progress = Progress(record.number, record.step, record.seconds, *record.errors, prices)
        with programs_own_code(deadline):
            wants_to_stop = settings.callback(progress)
        if wants_to_stop:
            raise interruption("the callback")

    return [notify]
