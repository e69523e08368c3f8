"""`SolverFactory('dual_share')`."""

from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import SolverFactory, SolverResults

from pyomo_share._version import VERSION
from pyomo_share.deadline import Deadline
from pyomo_share.executors.threads import one_blas_thread
from pyomo_share.keywords import Options, flatten
from pyomo_share.owners import join
from pyomo_share.results.answer import has_answer
from pyomo_share.results.deliver import deliver
from pyomo_share.results.log import open_log
from pyomo_share.settings import Settings, read_settings
from pyomo_share.signals import relaying_signals
from pyomo_share.solvers.external import find_solver
from pyomo_share.solving.memory import Keeper
from pyomo_share.solving.methods import method_for
from pyomo_share.solving.model import solve_model
from pyomo_share.solving.team import workers
from pyomo_share.wording import counted


@SolverFactory.register("dual_share", doc="Coordinates sub-systems that share resources (pyomo_share)")
class DualShare:
    """The solver. Settings given here or in `options` are defaults for every solve."""

    name = "dual_share"

    def __init__(self, options: Options = None, **settings: Any) -> None:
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

    def set_options(self, options: Options) -> None:
        """Add to `options`, from a mapping or from text such as "method=aladin tol=1e-6"."""
        for name, value in flatten(options).items():
            self.options[name] = value

    def __enter__(self) -> "DualShare":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Keywords outrank `options`, which outrank the solver's own. Neither outlives the call."""
        settings = read_settings(flatten(self.options) | flatten(keywords))
        deadline = Deadline(settings.timelimit)
        method_for(settings)
        if settings.block_solver is not None:
            find_solver(settings.block_solver)
        with relaying_signals(deadline):
            results = self._solve(model, settings, deadline)
        if settings.report_timing:
            for phase, seconds in results.share.timings.items():
                print(f"{seconds:12.2f} seconds required for {phase}")
        if settings.raise_exception_on_nonoptimal_result and results.share.status != "optimal":
            error = NoOptimalSolutionError()
            error.args = (f"The solve ended as {results.share.status}. {results.share.message}",)
            raise error
        return results

    def _solve(self, model: Any, settings: Settings, deadline: Deadline) -> SolverResults:
        with open_log(settings) as log, self._keeper.lend() as memory:
            with workers(settings, deadline) as remote, one_blas_thread():
                solve = solve_model if settings.join is None else join
                decomposition, ending = solve(model, settings, memory, deadline, log, remote)
            deadline.raise_for_signal()
            results = deliver(model, ending, decomposition)
            memory.was_loaded |= has_answer(ending) and settings.load_solutions
            results.share.timings = {**ending.timings, "load": deadline.lap()}
            results.solver.time = results.solver.wallclock_time = deadline.elapsed
            log.write(f"{ending.outcome.value}: {results.share.message}")
            rounds = counted(results.share.rounds, "round")
            log.write(f"objective {ending.objective:.8g} after {rounds}, {deadline.elapsed:.2f} s")
            if ending.check:
                log.write(str(ending.check))
        return results
