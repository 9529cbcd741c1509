"""A simulated panel to try the library on."""

from pm_mvhmm.example.italy import load_example

__all__ = ["load_example"]
