"""Sub-systems that others own: each keeps its model on its own host, and dials a coordinator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError
from pyomo_share.results.ending import Ending


@contextmanager
def needing_the_extra() -> Iterator[None]:
    """Around an import of the modules that use the optional libraries."""
    try:
        yield
    except ImportError as error:
        if (library := (error.name or "").partition(".")[0]) not in ("websockets", "cryptography", "msgspec"):
            raise
        raise ShareError(
            f"Separate owners need {library}. Install it, or the extra 'pyomo_share[owners]'."
        ) from None


def join(*arguments: Any) -> tuple[Decomposition, Ending]:
    """`owner.take_part`, imported only when it is needed."""
    with needing_the_extra():
        from pyomo_share.owners.owner import take_part
    return take_part(*arguments)
