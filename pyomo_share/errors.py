"""What we raise, what we warn with, and how both name things."""

from collections.abc import Iterable

_NAMES_SHOWN = 10


class ShareError(ValueError):
    """A model or a setting cannot be used. The message names the component and the remedy."""


class ShareWarning(UserWarning):
    """The model can be solved, but is probably not what its author meant."""


def listing(items: Iterable[object]) -> str:
    """The first ten items, by name where they have one, and a count of the rest."""
    items = list(items)
    shown = ", ".join(str(getattr(item, "name", item)) for item in items[:_NAMES_SHOWN])
    hidden = len(items) - _NAMES_SHOWN
    return f"{shown} and {hidden} more" if hidden > 0 else shown
