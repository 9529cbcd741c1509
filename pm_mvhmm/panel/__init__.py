"""Panels: reading them from tables, and checking them."""

from pm_mvhmm.panel.read import read_panel

__all__ = ["read_panel"]
