"""The coordinator's state in a file. doc/resolving.md describes the format."""

import hashlib
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_share.backends.nlp import Evaluator
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.session import Session
from pyomo_share.decompose.parts import Part
from pyomo_share.decompose.symbolic import model_function
from pyomo_share.errors import ShareError

_FORMAT, _VERSION = "pyomo_share checkpoint", 1
_SAME = 1e-9  # relative: machines may round differently


class Checkpoint:
    """Creating one reads and checks the file, if there is one, so that a bad file stops nothing half-way."""

    def __init__(self, path: Any, market: Market, parts: Sequence[Part]) -> None:
        self._path = Path(path)
        self._model = {
            "rows": list(market.row_names),
            "subsystems": list(market.subsystem_names),
            "links": [rows.tolist() for rows in market.deal(market.row)],
        }
        limits = np.nan_to_num(np.append(market.lower, market.upper), posinf=0.0, neginf=0.0)
        self._signature = [*limits.tolist(), *_signatures(parts)]
        self._state = self._read() if self._path.exists() else None
        if not self._path.parent.is_dir() or not os.access(self._path.parent, os.W_OK):
            raise ShareError(
                f"The checkpoint {self._path} cannot be written. Choose a folder that exists and is writable."
            )

    def restore(self, session: Session) -> bool:
        """Start a session from the saved state. False if there is none."""
        if (state := self._state) is None:
            return False
        penalty = None if state["penalty"] is None else np.array(state["penalty"], float)
        session.iterate = Iterate(
            np.array(state["price"], float), np.array(state["use"], float), penalty=penalty
        )
        session.horizons = dict(map(tuple, state["horizons"]))
        return True

    def save(self, session: Session) -> None:
        """Replace the file atomically, so that a kill leaves either the old state or the new."""
        price, use, penalty = session.iterate.price, session.iterate.use, session.iterate.penalty
        if not np.isfinite(np.append(price, use)).all():
            return
        state = {
            "price": price.tolist(),
            "use": use.tolist(),
            "penalty": None if penalty is None else penalty.tolist(),
            "horizons": [list(pair) for pair in session.horizons.items()],
        }
        content = {"model": self._model, "signature": self._signature, "state": state}
        document = {"format": _FORMAT, "version": _VERSION, "sha256": _digest(content), "content": content}
        handle, temporary = tempfile.mkstemp(dir=self._path.parent, prefix=f".{self._path.name}.")
        try:
            with os.fdopen(handle, "w", encoding="utf-8") as file:
                file.write(json.dumps(document))
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, self._path)
        finally:
            Path(temporary).unlink(missing_ok=True)

    def _read(self) -> dict[str, Any]:
        try:
            document = json.loads(self._path.read_bytes())
            if document["format"] != _FORMAT:
                raise self._refusal("is not one of ours")
            if document["version"] != _VERSION:
                raise self._refusal(
                    f"has format version {document['version']}, which needs a newer pyomo_share"
                )
            content = document["content"]
            if document["sha256"] != _digest(content):
                raise self._refusal("is damaged")
            model, signature, state = content["model"], content["signature"], content["state"]
        except ShareError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise self._refusal("is damaged, or is no checkpoint") from error
        if model != self._model or not np.allclose(signature, self._signature, rtol=_SAME, atol=0):
            raise self._refusal("belongs to another model, or to this one with other data")
        return state

    def _refusal(self, reason: str) -> ShareError:
        return ShareError(
            f"The checkpoint {self._path} {reason}. It was left as it is: delete it, or name another file."
        )


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _signatures(parts: Sequence[Part]) -> list[float]:
    """For each part, its rows, uses and cost at one arbitrary point, and its limits, added up by magnitude.

    Later releases must compute the same, so this depends on the mathematics and not on how we store it.
    """
    functions: dict[bytes, Evaluator] = {}
    found = []
    for part in parts:
        if part.structure.key not in functions:
            functions[part.structure.key] = Evaluator(model_function(part.structure))
        is_free = part.lower < part.upper
        x = np.where(is_free, 0.7, part.lower)
        if part.structure.timeline:
            x[part.structure.timeline.switches] = 1.0
        rows, uses, cost, _ = functions[part.structure.key](x, part.numbers)
        limits = [part.row_lower, part.row_upper, part.lower[is_free], part.upper[is_free]]
        for values in rows, uses, cost, np.concatenate(limits):
            found.append(float(np.abs(values[np.isfinite(values)]).sum()))
    return found
