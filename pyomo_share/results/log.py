"""What is printed while a solve runs."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TextIO

from pyomo_share._version import VERSION
from pyomo_share.coordinator.session import Round
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError, listing
from pyomo_share.settings import Settings

_HEADER = " round  step            feasibility  complement.  stationarity   seconds"
_REDRAW_SECONDS = 0.1


class Log:
    """Lines for `tee` and `logfile`, and a progress line that redraws itself on a terminal."""

    def __init__(self, streams: Sequence[TextIO], terminal: TextIO | None, settings: Settings) -> None:
        self._streams, self._terminal, self._settings = streams, terminal, settings
        self._drawn_at = 0.0

    def opening(self, decomposition: Decomposition) -> None:
        settings, structures = self._settings, [part.structure for part in decomposition.parts]
        self.write(
            f"pyomo_share {VERSION}: {settings.method}, {settings.backend} backend, tol {settings.tol:g}"
        )
        self.write(f"{len(decomposition.parts)} sub-systems: {listing(decomposition.parts)}")
        self.write(f"{len(decomposition.shared_rows)} shared rows: {listing(decomposition.shared_rows)}")
        self.write(
            f"{sum(s.variable_count for s in structures)} variables, {sum(s.row_count for s in structures)} "
            f"local rows, {len({s.key for s in structures})} distinct structures"
        )
        self.write(_HEADER)

    def round(self, record: Round) -> None:
        feasibility, complementarity, stationarity = record.errors
        self.write(
            f"{record.number:>6}  {record.step:<14}  {feasibility:>11.2e}  {complementarity:>11.2e}  "
            f"{stationarity:>12.2e}  {record.seconds:>8.2f}"
        )
        if self._terminal and record.seconds - self._drawn_at >= _REDRAW_SECONDS:
            self._drawn_at = record.seconds
            self._draw(
                f"{record.step}: round {record.number}, error {record.errors.worst:.1e} "
                f"(goal {self._settings.tol:.0e}), {record.seconds:.0f} s"
            )

    def write(self, line: str) -> None:
        for stream in self._streams:
            print(line, file=stream, flush=True)

    def clear_progress(self) -> None:
        if self._drawn_at:
            self._draw("")

    def _draw(self, text: str) -> None:
        print(f"\r{text:<78}\r", end="", file=self._terminal, flush=True)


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
