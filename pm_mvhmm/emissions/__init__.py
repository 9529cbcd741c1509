"""Densities of matrices given their state. They know nothing of time."""

from pm_mvhmm.emissions.density import log_densities

__all__ = ["log_densities"]
