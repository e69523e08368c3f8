"""What a method declares of itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyomo_share.coordinator.market import Iterate

if TYPE_CHECKING:
    from pyomo_share.coordinator.session import Session


@dataclass(frozen=True)
class Method:
    name: str
    run: Callable[["Session", Iterate, bool], Iterator[Iterate]]
    """Starts from an iterate, asks the session, and yields where each round has taken it.

    The flag says whether the start is the result of an earlier run, rather than the model's values.
    """
    reveals: str
    """What the coordinator learns of a sub-system."""
    round_limit: int
    shortage_patience: float = math.inf
    """Rounds without halving the violation, after which the loop tests for a shortage."""
    stall_patience: float = math.inf
    """Rounds without halving the error, after which the loop has the scales taken again."""
    meets_local_rows: bool = False
    """Its plans meet the sub-systems' own rows in every round, even with a `local_error`."""
    has_penalty: bool = False
    """If a sub-system fails, it starts again with a higher one."""
    retries_as_modelled: bool = False
    """If it fails, it starts again in the modeller's own scaling. A method that solves each sub-system
    to the end need not, since each local solve does so itself."""
    needs_plans: bool = False
    """To resume, it needs the sub-systems' plans as well as their use."""
    needs_derivatives: bool = False
    """So it cannot work with a block_solver."""
    splits: bool = True
    """Otherwise it needs all sub-systems in this process, and `max_rounds` counts its solver's iterations."""
