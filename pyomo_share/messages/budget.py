"""The message with which a stopped run asks for plans that fit the shared rows."""

from typing import NamedTuple

from pyomo_share.arrays import Vector


class Budget(NamedTuple):
    """Minimise the cost with `lower <= use <= upper`, or come as near as can be. The reply is an Offer.

    `penalty` weighs the squares of what is exceeded. `price` is a guess of the limits' multipliers.
    """

    lower: Vector
    upper: Vector
    price: Vector
    penalty: Vector
