"""How far a run has come, in the site's folder, so that a coordinator that is killed can go on."""

import math
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np

from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.errors import ShareError, ShareWarning
from pyomo_share.owners.invitation import write_privately
from pyomo_share.owners.protocol import Count
from pyomo_share.solving.memory import Memory

_FILE, _VERSION = "coordinator.progress", 1
_PAUSE_SECONDS = 0.02  # between two saves, which would otherwise slow the quickest rounds


class _Header(msgspec.Struct):
    format: Literal["pyomo_share progress"]
    version: int


class _Document(_Header):
    has_ended: bool
    rows: list[str]
    subsystems: list[str]
    links: list[tuple[Count, Count]]  # sub-system and row
    price: list[float]
    penalty: list[float] | None
    use: list[float]
    horizons: dict[str, Count]

    def __post_init__(self) -> None:
        by_row = {len(self.rows), len(self.price), len(self.price if self.penalty is None else self.penalty)}
        if len(by_row) > 1 or len(self.use) != len(self.links) or 0 in self.horizons.values():
            raise ValueError("lengths that differ")
        if not self.links or any(k >= len(self.subsystems) or j >= len(self.rows) for k, j in self.links):
            raise ValueError("unknown links")


class ProgressFile:
    """It only ever gives a start, which the rounds correct. So it need not be synced, nor fit the models."""

    def __init__(self, folder: Path) -> None:
        self._path, self._has_warned, self._due_at = folder / _FILE, False, -math.inf

    def read(self, even_if_ended: bool) -> Memory:
        """An empty one if there is nothing to go on from."""
        try:
            data = self._path.read_bytes()
            if (version := msgspec.json.decode(data, type=_Header).version) != _VERSION:
                raise ShareError(
                    f"{self._path} has format version {version}, which needs a newer pyomo_share. It was "
                    "left as it is: delete it to start afresh."
                )
            saved = msgspec.json.decode(data, type=_Document)
        except FileNotFoundError:
            return Memory()
        except (OSError, msgspec.DecodeError, UnicodeError, RecursionError):
            warnings.warn(f"{self._path} is damaged, so the run starts afresh.", ShareWarning, stacklevel=2)
            return Memory()
        if saved.has_ended and not even_if_ended:
            return Memory()
        (owner, row), unknown = np.array(saved.links, np.intp).T, np.full(len(saved.rows), np.nan)
        penalty = None if saved.penalty is None else np.array(saved.penalty)
        return Memory(
            market=Market(saved.rows, saved.subsystems, unknown, unknown, row, owner, unknown, unknown),
            iterate=Iterate(np.array(saved.price), np.array(saved.use), penalty=penalty),
            horizons=saved.horizons,
        )

    def forget(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def write(self, memory: Memory, has_ended: bool) -> None:
        market, iterate = memory.market, memory.iterate
        if market is None or iterate is None or (time.monotonic() < self._due_at and not has_ended):
            return
        document = _Document(
            "pyomo_share progress",
            _VERSION,
            has_ended,
            list(market.row_names),
            list(market.subsystem_names),
            np.column_stack([market.owner, market.row]).tolist(),
            iterate.price.tolist(),
            None if iterate.penalty is None else iterate.penalty.tolist(),
            iterate.use.tolist(),
            memory.horizons,
        )
        try:
            write_privately(self._path, msgspec.json.encode(document))
        except OSError as error:
            if not self._has_warned:
                warnings.warn(
                    f"Progress cannot be saved: {error}. The run goes on.", ShareWarning, stacklevel=2
                )
            self._has_warned = True
        self._due_at = time.monotonic() + _PAUSE_SECONDS
