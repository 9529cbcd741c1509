"""Opening a saved result."""

import os

from pm_mvhmm.results.fit import Fit
from pm_mvhmm.results.selection import Selection
from pm_mvhmm.results.storage import restore


def load(path: str | os.PathLike[str]) -> Fit | Selection:
    """Open a file that `Fit.save` or `Selection.save` wrote.

    Parameters
    ----------
    path : str or path-like
        The file. It is read whole and closed, and nothing in it is run as code.

    Returns
    -------
    Fit or Selection
        Whichever was saved, with its panel and its settings.

    Raises
    ------
    ValueError
        If the file is another program's, is cut off or damaged, or has a newer format.
    """
    y, estimates, settings, criterion = restore(path)
    if criterion is None:
        return Fit(y, estimates[0], settings)
    return Selection(y, estimates, settings, criterion)
