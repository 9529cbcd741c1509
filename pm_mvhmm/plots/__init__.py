"""Pictures of results. Each returns its Matplotlib axes, and shows nothing by itself."""

from pm_mvhmm.plots.classes import plot_classes
from pm_mvhmm.plots.covariances import plot_covariances
from pm_mvhmm.plots.forecast import plot_forecast
from pm_mvhmm.plots.maps import plot_map
from pm_mvhmm.plots.means import plot_means
from pm_mvhmm.plots.residuals import plot_residuals
from pm_mvhmm.plots.selection import plot_selection
from pm_mvhmm.plots.shares import plot_shares
from pm_mvhmm.plots.slopes import plot_slopes
from pm_mvhmm.plots.states import plot_states
from pm_mvhmm.plots.switches import plot_switches
from pm_mvhmm.plots.transitions import plot_transitions
from pm_mvhmm.plots.unit import plot_unit

__all__ = [
    "plot_classes",
    "plot_covariances",
    "plot_forecast",
    "plot_map",
    "plot_means",
    "plot_residuals",
    "plot_selection",
    "plot_shares",
    "plot_slopes",
    "plot_states",
    "plot_switches",
    "plot_transitions",
    "plot_unit",
]
