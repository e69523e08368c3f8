"""The coordinator's state in a file. doc/resolving.md describes the format."""

import hashlib
import json
import os
import secrets
import shutil
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_share.backends.nlp import Evaluator
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.session import Session
from pyomo_share.decompose.decomposition import Decomposition, decompose
from pyomo_share.decompose.parts import Part
from pyomo_share.decompose.symbolic import model_function
from pyomo_share.errors import ShareError, ShareWarning

_FORMAT, _VERSION = "pyomo_share checkpoint", 1
_SAME = 1e-9  # relative: machines may round differently


class Checkpoint:
    """Creating one reads and checks the file, if there is one, so that a bad file stops nothing half-way."""

    def __init__(
        self, path: Any, market: Market, parts: Sequence[Part], decomposition: Decomposition | None = None
    ) -> None:
        self._name, self._path = (
            path,
            Path(os.path.realpath(path)),
        )  # a link stays one, and its target is saved
        self._identity, self._has_warned = _identity(market, parts), False
        self._state = None
        if self._path.exists():
            identity, self._state = self._read()
            if not _is_same(identity, self._identity):
                self._state = decomposition and _regrouped(self._state, identity, market, decomposition)
            if self._state is None:
                raise self._refusal("belongs to another model, or to this one with other data")
        if not self._path.parent.is_dir() or not os.access(self._path.parent, os.W_OK):
            raise ShareError(
                f"The checkpoint {path} cannot be written. Choose a folder that exists and is writable."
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
        """A save that fails is no reason to lose the solve: it warns once, and is tried again next round."""
        price, use, penalty = session.iterate.price, session.iterate.use, session.iterate.penalty
        if not np.isfinite(np.append(price, use)).all():
            return
        state = {
            "price": price.tolist(),
            "use": use.tolist(),
            "penalty": None if penalty is None else penalty.tolist(),
            "horizons": [list(pair) for pair in session.horizons.items()],
        }
        content = {**self._identity, "state": state}
        document = {"format": _FORMAT, "version": _VERSION, "sha256": _digest(content), "content": content}
        try:
            _replace(self._path, json.dumps(document))
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                message = (
                    f"The checkpoint {self._name} could not be saved: {error}. The solve goes on, and tries "
                    "again after each round. Check the disk, and close programs that have the file open."
                )
                warnings.warn(message, ShareWarning, stacklevel=2)

    def _read(self) -> tuple[dict[str, Any], Any]:
        """What the file says of its model, and the state."""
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
            return {key: content[key] for key in ("model", "signature")}, content["state"]
        except ShareError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise self._refusal("is damaged, or is no checkpoint") from error

    def _refusal(self, reason: str) -> ShareError:
        return ShareError(
            f"The checkpoint {self._name} {reason}. It was left as it is: delete it, or name another file."
        )


def _replace(path: Path, text: str) -> None:
    """Atomically, so that a kill leaves either the old content or the new. The file keeps its mode."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            with suppress(OSError):  # a new file takes its mode from the umask
                shutil.copymode(path, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _identity(market: Market, parts: Sequence[Part]) -> dict[str, Any]:
    """What tells a model from any other, and from itself with other data."""
    limits = np.nan_to_num(np.append(market.lower, market.upper), posinf=0.0, neginf=0.0)
    model = {
        "rows": list(market.row_names),
        "subsystems": list(market.subsystem_names),
        "links": [rows.tolist() for rows in market.deal(market.row)],
    }
    return {"model": model, "signature": [*limits.tolist(), *_signatures(parts)]}


def _is_same(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return (
        one["model"] == other["model"]
        and len(one["signature"]) == len(other["signature"])
        and np.allclose(one["signature"], other["signature"], rtol=_SAME, atol=0)
    )


def _regrouped(state: Any, identity: dict[str, Any], market: Market, decomposition: Decomposition) -> Any:
    """The state for today's sub-systems, if it was saved for the finer ones of the same model; or None."""
    if identity["model"]["rows"] != list(market.row_names):
        return None
    fine = decompose(decomposition.model, must_split=False, fine=True)
    row = np.concatenate([part.shared_rows for part in fine.parts])
    owner = np.repeat(np.arange(len(fine.parts)), [len(part.shared_rows) for part in fine.parts])
    fine_market = replace(market, subsystem_names=[part.name for part in fine.parts], row=row, owner=owner)
    if not _is_same(identity, _identity(fine_market, fine.parts)):
        return None
    part_of = {id(variable): k for k, own in enumerate(decomposition.variables) for variable in own}
    host = np.array([part_of[id(own[0])] for own in fine.variables])
    link = np.searchsorted(market.owner * market.row_count + market.row, host[owner] * market.row_count + row)
    horizons = [[int(host[k]), intervals] for k, intervals in state["horizons"]]
    return state | {"use": np.bincount(link, state["use"], len(market.row)), "horizons": horizons}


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
