"""Control vector parametrisation: the states come from integration."""

from pyomo_share.backends.shooting.backend import Shooting

__all__ = ["Shooting"]
