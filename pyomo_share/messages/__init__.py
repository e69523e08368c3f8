"""Everything that passes between the coordinator and a sub-system.

Messages hold plain numbers and arrays, in the model's own units and with the cost minimised. A vector of
prices or of use has one entry for each shared row that the sub-system takes part in.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from pyomo_share.arrays import Index, Vector


class Team(Protocol):
    """All sub-systems, wherever they live."""

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        """Send each sub-system its request, and return their replies in the same order."""
        ...


class Status(Enum):
    """How a sub-system fared with a request."""

    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    NOT_A_NUMBER = auto()
    FAILED = auto()


# Subgradient and ADMM


class Quote(NamedTuple):
    """Minimise `cost + price . use + sum(penalty * (use - target)**2) / 2`. The reply is an Offer."""

    price: Vector
    penalty: Vector
    target: Vector

    @staticmethod
    def plain(price: Vector) -> "Quote":
        """Prices with no penalty."""
        return Quote(price, 0 * price, 0 * price)


class Offer(NamedTuple):
    status: Status
    use: Vector


class Probe(NamedTuple):
    """Answer a Quote as a side question, and keep the current plan. The reply is an Offer."""

    quote: Quote
    with_cost: bool


class ProbeAfresh(NamedTuple):
    """A Probe without the cost, from the model's own values rather than the current plan."""

    quote: Quote


# Free final times


class SetHorizon(NamedTuple):
    """Run for this many intervals, with `until` as a constraint if `enforce` is set. There is no reply."""

    intervals: int
    enforce: bool


class ReviewHorizon(NamedTuple):
    """The reply is a HorizonReview of the current plan."""


class HorizonReview(NamedTuple):
    holds: bool  # `until` holds at the final time
    holds_since: int  # the shortest horizon from which on it has held


class LongestHorizon(NamedTuple):
    """The reply is the most intervals with which the sub-system can meet `until` on its own, or zero."""


class TellCost(NamedTuple):
    """The reply is the cost of the current plan."""


class CostByHorizon(NamedTuple):
    """The reply is a Vector: for each horizon the least `cost + price . use` that meets `until`.

    It is +inf where `until` cannot be met, and -inf where no least value was found.
    """

    price: Vector


# Before the first round and after the last


class Survey(NamedTuple):
    """Choose scales to work in, at the current plan. The reply is Sizes.

    `row_size` is the magnitude of each shared row, or zero.
    Without a price, go back to the model's values first.
    """

    row_size: Vector
    price: Vector | None = None
    as_modelled: bool = False  # work in the modeller's own scaling, as plain IPOPT would


class Sizes(NamedTuple):
    """The current use, and typical sizes that spare the user from choosing step sizes."""

    use: Vector
    use_scale: Vector
    cost_scale: float  # with what it pays for its use
    own_cost: float  # without
    holds: bool  # the current plan meets the sub-system's own rows


class Audit(NamedTuple):
    """The reply is a float: the relative error of the local KKT conditions at these prices."""

    price: Vector
    cost_scale: float
    cost_ceiling: float
    price_noise: Vector  # the part of each price that cannot be told from zero
    tol: float


class Report(NamedTuple):
    """Hand over the current plan as a Plan. No method sends this: it fills the user's model."""

    price: Vector
    with_duals: bool
    with_suspects: bool


class Plan(NamedTuple):
    values: Vector
    use: Vector
    cost: float
    multipliers: Vector | None  # of the local rows; positive where the upper limit binds
    suspects: Index  # the outputs (rows, uses, cost) that are not finite, or else the violated rows
    bound_multipliers: Vector | None = None  # of the variables; positive where the upper bound binds
    sizes: Vector | None = None  # the magnitude in which each variable was solved for
