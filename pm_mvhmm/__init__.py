"""Parsimonious matrix-variate hidden Markov models for four-way panels.

The names in ``__all__`` are the public API. The submodules are private, and may change.
"""

from importlib import import_module
from typing import Any

from pm_mvhmm.priors import Prior
from pm_mvhmm.simulation import simulate
from pm_mvhmm.structures import STRUCTURES

__version__ = "0.1.0"

__all__ = ["STRUCTURES", "Prior", "simulate"]


def __getattr__(name: str) -> Any:
    module = "plots" if name.startswith("plot_") else "results"
    if name in ("fit", "select"):
        module = "fitting"
    if name == "read_panel":
        module = "panel"
    if name == "load_example":
        module = "example"
    if name in (
        "MatrixNormalHMM forward_logp forward_logp_scan build_model sample "
        "posterior_state_probs sample_states"
    ).split():
        module = "bayes"
    if module == "results" and name not in ("Fit", "Selection", "load"):
        raise AttributeError(name)
    return getattr(import_module(f"pm_mvhmm.{module}"), name)
