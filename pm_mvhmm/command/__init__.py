"""The command `pm-mvhmm`, which uses the library as any other program would."""

from pm_mvhmm.command.analysis import main

__all__ = ["main"]
