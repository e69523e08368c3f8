"""What a solver keeps from one solve for the next."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.session import Session


@dataclass
class Memory:
    """Compiled structures hold no numbers, so they cannot go stale. The rest is used only on request."""

    compiled: dict[Any, Any] = field(default_factory=dict)
    market: Market | None = None
    iterate: Iterate | None = None
    horizons: dict[str, int] = field(default_factory=dict)
    was_loaded: bool = False  # the model's values are the plans that go with `iterate`

    def __getstate__(self) -> dict[str, Any]:
        """A copy compiles for itself."""
        return vars(self) | {"compiled": {}}

    def keep_compiled(self, structures: set[bytes]) -> None:
        """Forget the structures that the model no longer has."""
        self.compiled = {key: value for key, value in self.compiled.items() if key[0] in structures}

    def remember(self, session: Session) -> None:
        names = session.market.subsystem_names
        self.market, self.iterate, self.was_loaded = session.market, session.iterate, False
        self.horizons = {names[k]: intervals for k, intervals in session.horizons.items()}

    def restore(self, session: Session) -> bool:
        """Start from the last iterate, matching rows and sub-systems by name. False if none match."""
        if self.market is None or self.iterate is None:
            return False
        old, new, last = self.market, session.market, self.iterate
        rows = _positions(list(new.row_names), list(old.row_names))
        links = _positions(_links(new), _links(old))
        if not (links >= 0).any():
            return False
        same_links = np.array_equal(links, np.arange(len(old.row)))
        session.iterate = Iterate(
            new.admissible(np.where(rows >= 0, last.price[rows], 0.0)),
            np.where(links >= 0, last.use[links], session.iterate.use),
            penalty=None if last.penalty is None else np.where(rows >= 0, last.penalty[rows], 0.0),
            secant_pairs=last.secant_pairs if same_links else (),
        )
        return True


class Keeper:
    """Lends a Memory to one solve at a time, because compiled structures hold work space."""

    def __init__(self) -> None:
        self._last = Memory()
        self._unlent = [self._last]  # pop and append are atomic, and unlike a lock a list can be pickled

    @contextmanager
    def lend(self) -> Iterator[Memory]:
        try:
            memory = self._unlent.pop()
        except IndexError:
            memory = copy.copy(self._last)
        try:
            yield memory
        finally:
            self._last, self._unlent = memory, [memory]


def _links(market: Market) -> list[tuple[str, str]]:
    return [
        (market.subsystem_names[k], market.row_names[j])
        for k, j in zip(market.owner, market.row, strict=True)
    ]


def _positions(wanted: list[Any], known: list[Any]) -> Index:
    position = {name: k for k, name in enumerate(known)}
    return np.array([position.get(name, -1) for name in wanted], np.intp)
