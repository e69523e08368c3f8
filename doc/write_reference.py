"""Writes reference.md from the settings and the docstrings, as Markdown that needs no Sphinx.

Run it after changing either: python doc/write_reference.py
"""

import inspect
import re
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyomo_share as ps
from pyomo_share.decompose.inspection import Description
from pyomo_share.owners.result import SiteResult
from pyomo_share.results.ending import Check
from pyomo_share.results.market_result import MarketResult
from pyomo_share.results.report import ShareResult
from pyomo_share.settings import SETTINGS
from pyomo_share.solving.callback import Progress
from pyomo_share.solving.methods import METHODS

PAGE = Path(__file__).with_name("reference.md")
RETURNED = {
    "Every result": MarketResult,
    "`results.share`": ShareResult,
    "What `Coordinator.solve` returns": SiteResult,
    "`results.share.check`": Check,
    "What `ps.describe` returns": Description,
    "The argument of `callback`": Progress,
}
OPENING = """\
<!-- Written by write_reference.py. Change the settings or the docstrings, and run that. -->

# Reference

The public interface is what this page lists, after `import pyomo_share as ps`. Module paths below
`pyomo_share` are private.

## Settings

Give settings to `solve` as keywords or in `options={...}`, in `solver.options`, or to `SolverFactory`; each
outranks the next. Those of one call do not outlive it."""
DISCRETIZE = """\
## The transformation

`TransformationFactory("share.discretize").apply_to(model, dt, elements=1, ncp=3)` puts all declared
sub-systems on one time grid. See [Modelling](modelling.md#dynamic-sub-systems)."""


def reference() -> str:
    settings = [(f"`{s.name}`", f"`{s.default!r}`", s.metadata["doc"]) for s in SETTINGS]
    limits = [(f"`{method.name}`", f"{method.round_limit:,}") for method in METHODS.values()]
    parts = [OPENING, table(["setting", "default", "meaning"], settings)]
    parts += [table(["method", "default round limit"], limits), "## Functions and classes"]
    for name in sorted(set(ps.__all__) - {"__version__"}, key=lambda name: (name[0].isupper(), name)):
        item = getattr(ps, name)
        is_error = inspect.isclass(item) and issubclass(item, Exception)
        parts += [f"### `ps.{name}`", "" if is_error else f"`ps.{name}{signature(item)}`", *described(item)]
    parts += [DISCRETIZE, "## What is returned"]
    for title, kind in RETURNED.items():
        parts += [f"### {title}", *described(kind)]
    return "\n\n".join(filter(None, parts)) + "\n"


def described(item: Any) -> tuple[str, str, str]:
    """The prose of a docstring, a table of its arguments, and one of a class's own public members."""
    prose, arguments, attributes = sections(item)
    if is_dataclass(item) and (
        unexplained := [f"`{f.name}`" for f in fields(item) if f.name not in attributes]
    ):
        prose += f"\n\nIts members are {', '.join(unexplained)}."
    members = [(f"`{name}`", meaning) for name, meaning in attributes.items()]
    for name, member in vars(item).items() if inspect.isclass(item) else ():
        is_table = isinstance(member, cached_property | property)
        if not name.startswith("_") and (is_table or inspect.isfunction(member)):
            members.append((f"`{name}{'' if is_table else signature(member)}`", inspect.getdoc(member)))
    arguments = [(f"`{name}`", meaning) for name, meaning in arguments.items()]
    return prose, table(["argument", "meaning"], arguments), table(["member", "meaning"], members)


def sections(item: Any) -> tuple[str, dict[str, str], dict[str, str]]:
    """The prose, and what stands under `Args:` and `Attributes:`, by name."""
    prose, *rest = re.split(r"^(Args|Attributes):\n", inspect.getdoc(item), flags=re.MULTILINE)
    found = {"Args": {}, "Attributes": {}}
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        entries = re.split(r"^    (\w+): ", body, flags=re.MULTILINE)
        found[heading] = dict(zip(entries[1::2], entries[2::2], strict=True))
    return prose.strip(), found["Args"], found["Attributes"]


def signature(function: Any) -> str:
    """Without annotations and `self`."""
    given = inspect.signature(
        function.__init__ if inspect.isclass(function) else function
    ).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"]))


def table(header: list[str], rows: list[Any]) -> str:
    lines = [
        "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in row) + " |"
        for row in [header, *rows]
    ]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) if rows else ""


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
