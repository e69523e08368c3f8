"""The `pyomo-share` command, for a site's operator."""

import argparse
import csv
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_share._version import VERSION
from pyomo_share.errors import ShareError
from pyomo_share.owners.coordinator import DEFAULT_ADDRESS, Coordinator
from pyomo_share.owners.disclosure import EXCHANGES

if TYPE_CHECKING:
    from pyomo_share.owners.result import SiteResult

_SETTINGS = ("method", "tol", "timelimit", "max_rounds", "anytime", "warmstart", "logfile", "transcript")


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0 if the owners have plans, 1 if they have none, and 2 after a mistake."""
    flags = _parser().parse_args(arguments)
    settings = {name: getattr(flags, name) for name in _SETTINGS}
    try:
        if len(limits := dict(flags.limit)) < len(flags.limit):
            raise ShareError("Two --limit options have the same name. Give each resource one.")
        if flags.csv:
            _require_writable(flags.csv)
        with Coordinator(flags.folder, flags.owner, limits, flags.address, flags.public_address) as site:
            print(f"Listening on {site.address}. Send each owner its own invitation from {site.folder}.")
            result = site.solve(tee=not flags.quiet, progress=True, **settings)
        _show(result, with_summary=flags.quiet)
        if flags.csv and result.has_plans:
            save_csv(result, flags.csv)
    except (ShareError, OSError) as error:
        print(f"pyomo-share: {error}", file=sys.stderr)
        return 2
    return 0 if result.has_plans else 1


def save_csv(result: "SiteResult", path: Path) -> None:
    """A line for each row and owner. The byte-order mark tells a spreadsheet that it is UTF-8."""
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["row", "resource", "time", "owner", "price", "use", "bill"])
        for row, uses in zip(result.prices.itertuples(), result.usage.to_numpy().tolist(), strict=True):
            time = "" if math.isnan(row.time) else row.time
            for owner, use in zip(result.owners, uses, strict=True):
                names = _as_text(row.Index), _as_text(row.resource)
                writer.writerow([*names, time, _as_text(owner), row.price, use, row.price * use])


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts with one of these as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _show(result: "SiteResult", with_summary: bool) -> None:
    if with_summary:
        print(result)
    if result.has_plans:
        prices = result.prices[["price", "use", "lower", "upper", "binding"]]
        for title, table in ("Prices", prices), ("Use", result.usage), ("Bills", result.bills):
            print(f"\n{title}\n{table.to_string()}")


def _require_writable(path: Path) -> None:
    """Before the run, which the owners would otherwise have to repeat."""
    if path.is_dir() or not (
        path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)
    ):
        raise ShareError(f"{path} cannot be written. Name a file in a folder that exists.")


def _limit(text: str) -> tuple[str, float]:
    name, _, amount = text.rpartition("=")
    try:
        if name.strip():
            return name.strip(), float(amount)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"write a name and a number, such as feed=0.05, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pyomo-share", description="Share a site's resources among owners.")
    parser.add_argument("--version", action="version", version=VERSION)
    purpose = "Invite the owners, wait for them, and find prices, use and bills."
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    add: Any = commands.add_parser("coordinate", help=purpose, description=purpose).add_argument
    add("folder", type=Path, help="for the invitations, the key and the progress")
    add("--owner", action="append", required=True, metavar="NAME", help="once for each owner")
    add(
        "--limit",
        action="append",
        default=[],
        type=_limit,
        metavar="NAME=AMOUNT",
        help="what the site brings",
    )
    add("--csv", type=Path, metavar="FILE", help="save prices, use and bills there")
    add("--address", default=DEFAULT_ADDRESS, metavar="HOST:PORT", help="to listen on (%(default)s)")
    add("--public-address", metavar="HOST:PORT", help="what the owners dial, if that differs")
    add("--method", choices=list(EXCHANGES), help="admm by default")
    add("--tol", help="the relative error allowed")
    add("--timelimit", metavar="SECONDS", help="waiting included")
    add("--max-rounds", metavar="COUNT", help="the round limit")
    add("--anytime", action="store_true", help="at a limit, still give the owners plans that fit")
    add("--warmstart", action="store_true", help="start from the prices of the last run")
    add("--logfile", metavar="FILE", help="write the log there")
    add("--transcript", metavar="FILE", help="write all messages there")
    add("--quiet", action="store_true", help="print no line for each round")
    return parser


if __name__ == "__main__":
    sys.exit(main())
