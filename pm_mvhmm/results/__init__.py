"""What a fit gives back: labelled results, their summaries, and their files."""

from pm_mvhmm.results.fit import Fit
from pm_mvhmm.results.selection import Selection, load

__all__ = ["Fit", "Selection", "load"]
