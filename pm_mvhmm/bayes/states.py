"""The hidden states and the likelihood, given each draw of a posterior."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm import markov
from pm_mvhmm.compat import arviz_groups
from pm_mvhmm.dims import COL, PANEL_DIMS, PARAMETER_DIMS, ROW, STATE, TAIL_PARAMETERS, TIME, UNIT
from pm_mvhmm.emissions import log_densities
from pm_mvhmm.memory import require_memory
from pm_mvhmm.panel.checks import align_matrices, as_panel
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results.labelling import labelled

_DRAW_DIMS = ("chain", "draw")


def log_likelihood_draws(posterior, y):
    out = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(y)))
    arrays = {n: posterior[n].to_numpy() for n in posterior}
    for at in np.ndindex(out.shape[:2]):
        p = ParameterArrays(
            **{n: arrays[n][at] for n in PARAMETER_DIMS},
            tails={n: a[at] for n, a in arrays.items() if n not in PARAMETER_DIMS},
        )
        out[at] = markov.forward_backward(log_densities(y, p), *p.chain())[0]
    return out
