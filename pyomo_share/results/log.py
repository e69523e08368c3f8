"""What is printed while a solve runs."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TextIO

import numpy as np

from pyomo_share._version import VERSION
from pyomo_share.coordinator.session import Round
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError, listing
from pyomo_share.results.ending import relative_gap
from pyomo_share.settings import Settings
from pyomo_share.wording import counted, percent

_REDRAW_SECONDS = 0.1
_STEP_WIDTH = 17
# The width and the format of each column of figures.
COLUMNS = {
    "objective": (14, ".7g"),
    "bound": (14, ".7g"),
    "best plan": (14, ".7g"),
    "gap": (8, ".3%"),
    "largest price": (13, ".4g"),
    "feasibility": (11, ".2e"),
    "complement.": (11, ".2e"),
    "stationarity": (12, ".2e"),
    "seconds": (7, ".2f"),
}


class Log:
    """Lines for `tee` and `logfile`, and a progress line that redraws itself on a terminal."""

    def __init__(self, streams: Sequence[TextIO], terminal: TextIO | None, settings: Settings) -> None:
        self._streams, self._terminal, self._settings = streams, terminal, settings
        self._drawn_at, self._is_drawn, self._header = 0.0, False, ""
        self._sign, self._constant_cost = 1.0, 0.0

    def opening(self, decomposition: Decomposition, settings: Settings | None = None) -> None:
        """`settings` are those in effect, if the model has had a say in them."""
        self._settings = settings = settings or self._settings
        parts, rows = decomposition.parts, decomposition.shared_rows
        self._sign, self._constant_cost = decomposition.sign, decomposition.constant_cost
        if not self._streams:
            return
        structures = [part.structure for part in parts]
        self.write(
            f"pyomo_share {VERSION}: {settings.method}, {settings.backend} backend, tol {settings.tol:g}"
        )
        self.write(f"{counted(len(parts), 'sub-system')}: {listing(parts)}")
        self.write(f"{counted(len(rows), 'shared row')}: {listing(rows)}".rstrip(": "))
        sizes = {
            "variable": sum(s.variable_count for s in structures),
            "local row": sum(s.row_count for s in structures),
            "distinct structure": len({s.key for s in structures}),
        }
        self.write(", ".join(counted(count, noun) for noun, count in sizes.items()))

    def round(self, record: Round) -> None:
        if not self._streams and not self._terminal:
            return
        figures = self._figures(record)
        header = f" round  {'step':<{_STEP_WIDTH}}" + "".join(
            f"  {name:>{COLUMNS[name][0]}}" for name in figures
        )
        if header != self._header:
            self._header = header
            self.write(header)
        self.write(
            f"{record.number:>6}  {record.step:<{_STEP_WIDTH}}"
            + "".join(map(_cell, figures, figures.values()))
        )
        if record.seconds - self._drawn_at >= _REDRAW_SECONDS:
            self._drawn_at = record.seconds
            state = f"error {record.errors.worst:.1e} (goal {self._settings.tol:.0e})"
            if "gap" in figures:
                gap = "no plan yet" if math.isnan(figures["gap"]) else f"gap {percent(figures['gap'])}"
                state = f"{gap} (goal {percent(self._settings.gap)})"
            self.status(f"{record.step}: round {record.number}, {state}, {record.seconds:.0f} s")

    def _figures(self, record: Round) -> dict[str, float]:
        """NaN stands for what is not known."""
        price = float(record.price[np.argmax(np.abs(record.price))]) if len(record.price) else math.nan
        bound, best = record.bound, record.objective
        if math.isnan(bound) and math.isnan(best):
            objective = self._sign * (self._constant_cost + record.cost)
            errors = dict(zip(("feasibility", "complement.", "stationarity"), record.errors, strict=True))
            return {"objective": objective, "largest price": price, **errors, "seconds": record.seconds}
        gap = relative_gap(best, bound)
        return {
            "bound": bound,
            "best plan": best,
            "gap": gap,
            "largest price": price,
            "seconds": record.seconds,
        }

    def write(self, line: str) -> None:
        for stream in self._streams:
            print(line, file=stream, flush=True)

    def status(self, text: str) -> None:
        """Draw the progress line, if there is one."""
        if self._terminal:
            print(f"\r{text:<78}\r", end="", file=self._terminal, flush=True)
            self._is_drawn = bool(text)

    def clear_progress(self) -> None:
        if self._is_drawn:
            self.status("")


def _cell(column: str, figure: float) -> str:
    width, form = COLUMNS[column]
    return f"  {'-' if math.isnan(figure) else format(figure, form):>{width}}"


@contextmanager
def open_log(settings: Settings) -> Iterator[Log]:
    with ExitStack() as stack:
        streams: list[TextIO] = [sys.stdout] if settings.tee else []
        if settings.logfile is not None:
            try:
                streams.append(stack.enter_context(open(settings.logfile, "w", encoding="utf-8")))
            except OSError as error:
                raise ShareError(f"The logfile cannot be written: {error}. Name another file.") from None
        shows_progress = settings.progress and not settings.tee and sys.stderr.isatty()
        log = Log(streams, sys.stderr if shows_progress else None, settings)
        stack.callback(log.clear_progress)
        yield log
