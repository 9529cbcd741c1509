"""Pictures of results. Each returns its Matplotlib axes, and shows nothing by itself."""

from pm_mvhmm.plots.covariances import plot_covariances
from pm_mvhmm.plots.means import plot_means
from pm_mvhmm.plots.selection import plot_selection
from pm_mvhmm.plots.states import plot_states
from pm_mvhmm.plots.transitions import plot_transitions

__all__ = ["plot_covariances", "plot_means", "plot_selection", "plot_states", "plot_transitions"]
