"""Parsimonious matrix-variate hidden Markov models for four-way panels.

The names in ``__all__`` are the public API. The submodules are private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pm_mvhmm.bootstrapping import bootstrap
from pm_mvhmm.example import load_example
from pm_mvhmm.fitting import fit, select
from pm_mvhmm.likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from pm_mvhmm.model.covariance.structures import STRUCTURES
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.simulation import simulate
from pm_mvhmm.results import Fit, Selection, load
from pm_mvhmm.results.relabelling import relabel
from pm_mvhmm.support.versions import VERSION
from pm_mvhmm.tables import read_panel

if TYPE_CHECKING:
    from pm_mvhmm.bayes import (
        MatrixNormalHMM,
        add_hmm,
        add_parameters,
        build_model,
        coords,
        forward_logp,
        forward_logp_scan,
        posterior_state_probs,
        sample,
        sample_states,
    )
    from pm_mvhmm.plots import (
        plot_classes,
        plot_covariances,
        plot_forecast,
        plot_map,
        plot_means,
        plot_residuals,
        plot_selection,
        plot_shares,
        plot_slopes,
        plot_states,
        plot_switches,
        plot_transitions,
        plot_unit,
    )

__version__ = VERSION

__all__ = [
    "STRUCTURES",
    "Fit",
    "LikelihoodRatioTest",
    "MatrixNormalHMM",
    "Prior",
    "Selection",
    "add_hmm",
    "add_parameters",
    "bootstrap",
    "build_model",
    "coords",
    "fit",
    "forward_logp",
    "forward_logp_scan",
    "likelihood_ratio_test",
    "load",
    "load_example",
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
    "posterior_state_probs",
    "read_panel",
    "relabel",
    "sample",
    "sample_states",
    "select",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # PyMC and Matplotlib take seconds to import, so the names that need them load on first use.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    package = "plots" if name.startswith("plot_") else "bayes"
    return getattr(import_module(f"{__name__}.{package}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
