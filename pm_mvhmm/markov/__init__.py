"""Recursions over a hidden Markov chain. They see emissions only as a table of log-densities.

The functions exported here take C-contiguous ``float64`` arrays:

- `log_emission`, (unit, time, state);
- `initial`, (unit, state);
- `transition`, (unit, step, state, next_state), where step t leads from time t to time t + 1.

A unit or step axis of length 1 is shared by all.
"""

from pm_mvhmm.markov.paths import sample_paths, viterbi
from pm_mvhmm.markov.shared_paths import best_shared_paths
from pm_mvhmm.markov.smoothing import forward_backward, log_filter

__all__ = ["best_shared_paths", "forward_backward", "log_filter", "sample_paths", "viterbi"]
