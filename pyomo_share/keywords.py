"""The ways in which Pyomo's users give settings to a solver."""

import shlex
from collections.abc import Mapping
from typing import Any

from pyomo_share.errors import ShareError

Options = Mapping[str, Any] | str | None

# Pyomo's solvers take these. They concern files that we do not write, or a choice that we do not offer.
_IGNORED = {
    "export_nonlinear_variables",
    "file_determinism",
    "io_options",
    "output_fixed_variable_bounds",
    "select",
    "skip_trivial_constraints",
    "solnfile",
    "solver_io",
    "use_signal_handling",
    "validate",
    "writer_config",
}
_NESTED = ("options", "solver_options", "options_string")
_ALIASES = {"time_limit": "timelimit"}


def flatten(options: Options) -> dict[str, Any]:
    """Settings by name, from a mapping or from text. Keywords outrank the options among them."""
    given = _as_mapping(options)
    flat: dict[str, Any] = {}
    for name in _NESTED:
        flat |= flatten(given.pop(name)) if name in given else {}
    for name, value in given.items():
        name = _ALIASES.get(name, name)
        # The pyomo command sends timelimit=None beside a timelimit in its options.
        if name not in _IGNORED and not (name == "timelimit" and value is None):
            flat[name] = value
    return flat


def _as_mapping(options: Any) -> dict[str, Any]:
    if isinstance(options, str):
        pairs = [word.partition("=") for word in shlex.split(options)]
        if malformed := [name for name, equals, _ in pairs if not equals]:
            raise ShareError(f"The option {malformed[0]!r} has no value. Write options as name=value.")
        return {name: value for name, _, value in pairs}
    if options is not None and not hasattr(options, "items"):
        raise ShareError(f"options must be a dict of settings, not {options!r}.")
    return dict(options.items()) if options is not None else {}
