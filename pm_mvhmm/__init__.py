"""Parsimonious matrix-variate hidden Markov models for four-way panels.

The names in `__all__` are the public API. Every submodule is private.
"""
