"""Figures, drawn from a result's tables. They need no display."""

from pyomo_share.results.plots.convergence import history, plot_comparison
from pyomo_share.results.plots.resources import usage
from pyomo_share.results.plots.variables import trajectories

__all__ = ["history", "plot_comparison", "trajectories", "usage"]
