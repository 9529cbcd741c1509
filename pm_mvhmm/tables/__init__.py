"""The reader: from a file or a DataFrame to a panel."""

from pm_mvhmm.tables.read import read_panel

__all__ = ["read_panel"]
