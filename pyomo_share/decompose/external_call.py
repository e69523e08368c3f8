"""A call of an ExternalFunction, as a token on a tape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class ExternalCall:
    """Only the user's own solver optimises through it. We evaluate it to choose units and audit answers."""

    source: tuple[str, str] | Any  # a library and a function in it, or a Pyomo function written in Python
    texts: tuple[str | None, ...]  # the arguments that are text, and None for each number

    def __repr__(self) -> str:
        return repr((self.source if isinstance(self.source, tuple) else id(self.source), self.texts))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ExternalCall, (self.source, self.texts)

    @cached_property
    def _function(self) -> Any:
        from pyomo.core import ExternalFunction

        if not isinstance(self.source, tuple):
            return self.source
        return ExternalFunction(library=self.source[0], function=self.source[1])

    def in_pyomo(self, numbers: Sequence[Any]) -> Any:
        remaining = iter(numbers)
        return self._function(*(next(remaining) if text is None else text for text in self.texts))

    def in_casadi(self, numbers: Sequence[Any]) -> Any:
        """Its tangent at the point of evaluation: the value and the slope are exact, the curvature zero."""
        results = []
        for row in casadi.vertsplit(casadi.horzcat(*numbers)):
            value, slope, point = self._tangent(row.T)
            results.append(value + casadi.dot(slope, row.T - point))
        return casadi.vertcat(*results)

    def evaluate(self, numbers: Sequence[float]) -> float:
        try:
            return float(self._function.evaluate(self.in_pyomo(numbers).args))
        except (ArithmeticError, ValueError):
            return np.nan

    def slope(self, numbers: Sequence[float]) -> list[float]:
        try:
            slope = self._function.evaluate_fgh(self.in_pyomo(numbers).args, fgh=1)[1]
            return [entry for entry, text in zip(slope, self.texts, strict=False) if text is None]
        except (ArithmeticError, ValueError, RuntimeError):  # it has no gradient of its own
            steps = np.diag(_DIFFERENCE * np.where(np.abs(numbers) > 0, np.abs(numbers), 1.0))
            return [(self.evaluate(numbers + s) - self.evaluate(numbers - s)) / (2 * s.sum()) for s in steps]

    @cached_property
    def _tangent(self) -> casadi.Callback:
        return _Tangent(self)


class _Tangent(casadi.Callback):
    def __init__(self, call: ExternalCall) -> None:
        super().__init__()
        self._call, self._size = call, call.texts.count(None)
        self.construct("external", {})

    def get_n_out(self) -> int:
        return 3

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._size)

    def get_sparsity_out(self, k: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._size if k else 1)

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: Any) -> casadi.Function:
        """Zero: the slope enters through the tangent."""
        sizes = [self._size, 1, self._size, self._size]
        arguments = [casadi.SX.sym(name, size) for name, size in zip(inputs, sizes, strict=True)]
        return casadi.Function(
            name, arguments, [casadi.SX.zeros(n, self._size) for n in sizes[1:]], inputs, outputs
        )

    def eval(self, arguments: Any) -> list[Any]:
        point = arguments[0].nonzeros()
        return [self._call.evaluate(point), self._call.slope(point), point]
