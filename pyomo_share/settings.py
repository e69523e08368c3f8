"""The settings of a solve."""

import difflib
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from pyomo_share.errors import ShareError


def _one_of(*choices: str) -> Callable[[Any], str]:
    def parse(given: Any) -> str:
        if given not in choices:
            raise ValueError("one of " + ", ".join(map(repr, choices)))
        return given

    return parse


def _between(low: float, high: float) -> Callable[[Any], float]:
    def parse(given: Any) -> float:
        if not low < _number(given) < high:
            raise ValueError(f"a number above {low:g}" + (f" and below {high:g}" if high < math.inf else ""))
        return float(given)

    return parse


def _seconds(given: Any) -> float:
    if not _number(given) >= 0:
        raise ValueError("a number of seconds")
    return float(given)


def _count(given: Any) -> int:
    if not (_number(given) >= 1 and _number(given).is_integer()):
        raise ValueError("a whole number of at least 1")
    return int(_number(given))


def _number(given: Any) -> float:
    # The pyomo command passes text.
    try:
        return float(given) if isinstance(given, Real | str) and not isinstance(given, bool) else math.nan
    except ValueError:
        return math.nan


def _flag(given: Any) -> bool:
    if (text := str(given).lower()) not in ("true", "1", "yes", "false", "0", "no"):
        raise ValueError("True or False")
    return text in ("true", "1", "yes")


def _names(given: Any) -> tuple[str, ...]:
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise ValueError("a list of names")
    return tuple(names)


def _fraction(given: Any) -> float:
    if not 0 <= _number(given) < math.inf:
        raise ValueError("a fraction of at least 0, such as 0.01 for 1%")
    return float(given)


def _kind(test: Callable[[Any], bool], wanted: str) -> Callable[[Any], Any]:
    def parse(given: Any) -> Any:
        if not test(given):
            raise ValueError(wanted)
        return given

    return parse


_path = _kind(lambda given: isinstance(given, str | os.PathLike), "a file's path")
_solver = _kind(lambda given: isinstance(given, str) or hasattr(given, "solve"), "a Pyomo solver or its name")
_client = _kind(lambda given: hasattr(given, "scheduler_info"), "a dask.distributed.Client")


def _setting(default: Any, parse: Callable[[Any], Any], doc: str) -> Any:
    return field(default=default, metadata={"parse": parse, "doc": doc})


@dataclass(frozen=True)
class Settings:
    """One field for each setting. The manual's reference is drawn from here."""

    method: str = _setting("admm", str, "How the sub-systems are coordinated.")
    backend: str = _setting(
        "simultaneous",
        _one_of("simultaneous", "shooting"),
        "How dynamics are solved: simultaneous or shooting.",
    )
    tol: float = _setting(1e-5, _between(0, 1), "The relative error allowed in the KKT conditions.")
    gap: float = _setting(1e-3, _fraction, "The relative gap within which a plan with integers is optimal.")
    anytime: bool = _setting(
        False, _flag, "If a limit or the callback stops the run, still load plans that meet every row."
    )
    max_rounds: int | None = _setting(
        None,
        _count,
        "The round limit; by default it depends on the method. For monolithic, IPOPT iterations.",
    )
    check: bool = _setting(
        False, _flag, "Also solve monolithically, test the prices alone, and have Pyomo evaluate the rows."
    )
    final_times: str = _setting(
        "adapt", _one_of("adapt", "search"), "How free final times are chosen: adapt or search."
    )
    block_solver: Any = _setting(None, _solver, "A Pyomo solver for the sub-systems, by name or instance.")
    workers: int = _setting(1, _count, "The number of local processes that hold the sub-systems.")
    client: Any = _setting(None, _client, "A dask.distributed.Client whose workers hold the sub-systems.")
    checkpoint: Any = _setting(None, _path, "A file to save progress in and to resume from.")
    callback: Any = _setting(
        None, _kind(callable, "a function"), "Called with each round's record. Return True to stop."
    )
    progress: bool = _setting(False, _flag, "Show a progress line, if standard error is a terminal.")

    join: Any = _setting(None, _path, "An invitation from a Coordinator: solve this model as one owner.")
    allow: tuple[str, ...] = _setting(
        ("subgradient", "admm"), _names, "With join: the methods that this owner consents to."
    )
    transcript: Any = _setting(None, _path, "With join: a file for all that is sent and received.")

    tee: bool = _setting(False, _flag, "Print the decomposition, a line for each round and the outcome.")
    logfile: Any = _setting(None, _path, "Write that same log to a file.")
    load_solutions: bool = _setting(True, _flag, "Load an optimal or feasible answer into the model.")
    timelimit: float | None = _setting(None, _seconds, "The time limit, in seconds.")
    warmstart: bool = _setting(False, _flag, "Start from the last prices and allocation of this solver.")
    symbolic_solver_labels: bool = _setting(False, _flag, "Label results.solution with component names.")
    suffixes: tuple[str, ...] = _setting(
        (), _names, "Suffixes to return, besides the model's import Suffixes."
    )
    report_timing: bool = _setting(False, _flag, "Print the seconds of each phase.")
    raise_exception_on_nonoptimal_result: bool = _setting(
        False, _flag, "Raise Pyomo's NoOptimalSolutionError unless the solve ends as optimal."
    )
    keepfiles: bool = _setting(False, _flag, "Keep the files of block_solver. The embedded one writes none.")

    acceleration: bool = _setting(True, _flag, "Subgradient, ADMM: False gives the plain method.")
    memory: int = _setting(15, _count, "ADMM: the number of past rounds that acceleration uses.")
    step: float = _setting(1.0, _between(0, math.inf), "Subgradient: a factor on the automatic first step.")
    penalty: float = _setting(1.0, _between(0, math.inf), "ADMM, ALADIN: a factor on the first penalty.")
    barrier: float = _setting(1.0, _between(0, math.inf), "Interior point: a factor on the first barrier.")
    integrator: str = _setting("auto", _one_of("auto", "rk4", "implicit"), "Shooting: auto, rk4 or implicit.")
    integrator_steps: int | None = _setting(
        None, _count, "Shooting: steps between two time points; by default chosen by an error check."
    )
    multiple_shooting: bool = _setting(
        False, _flag, "Shooting: restart at each interval, for unstable dynamics."
    )
    max_combinations: int = _setting(200, _count, "Search: the most combinations of final times to solve.")

    given: frozenset[str] = frozenset()  # the names of the settings that the user stated

    def __post_init__(self) -> None:
        if self.workers > 1 and self.client is not None:
            raise ShareError("workers and client both say where the sub-systems live. Give one of them.")
        if self.join is None and (stray := sorted(self.given & {"allow", "transcript"})):
            raise ShareError(f"The setting {stray[0]} is for an owner. Give it together with join.")
        if self.block_solver is not None and self.backend == "shooting":
            raise ShareError("A block_solver cannot integrate. Use backend='simultaneous' with it.")


SETTINGS = [setting for setting in fields(Settings) if setting.metadata]


def read_settings(given: Mapping[str, Any]) -> Settings:
    """Check and convert what the user gave. None stands for the default."""
    parsers = {setting.name: setting.metadata["parse"] for setting in SETTINGS}
    values = {}
    for name, value in given.items():
        if name not in parsers:
            close = difflib.get_close_matches(str(name), parsers, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ShareError(f"Unknown setting {name!r}. {hint}The settings are: {', '.join(parsers)}.")
        try:
            if value is not None:
                values[name] = parsers[name](value)
        except ValueError as wanted:
            raise ShareError(f"The setting {name} must be {wanted}, not {value!r}.") from None
    return Settings(**values, given=frozenset(values))
