"""One ECM iteration, without lags and with one, beside those of other libraries, on one core."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers

N_STATES = 7
N_ROUNDS = 9
STRUCTURES = ("VEV-EE", "VVV-VV", "VVE-VE")
LAG_FORMS = ("cell", "matrix")


def iteration_seconds(
    y: xr.DataArray,
    start: xr.Dataset,
    structure: str,
    n_iter: int = 500,
    repeats: int = 5,
    **terms: Any,
) -> float:
    """Time an iteration of `mv.fit`, less what a call costs whatever its length.

    The `terms` of the model, such as `lags`, are passed on to it.
    """

    def run(length: int) -> float:
        options = {"init": start, "tol": 0, "max_iter": length, **terms}
        return peers.least_seconds(
            lambda: mv.fit(y, start.sizes["state"], structure, **options), repeats
        )

    return (run(n_iter + 1) - run(1)) / n_iter


def main() -> None:
    """Print the times and their ratios."""
    peers.pin_to_one_core()
    y = peers.italy_like()
    start = mv.fit(y, N_STATES, "EII-II", search="paper", random_seed=0).params
    models = list(product(STRUCTURES, [(0, "cell"), *((1, form) for form in LAG_FORMS)]))
    # The models take turns, so that a change in the machine's speed reaches them all.
    rounds = [
        [iteration_seconds(y, start, code, 300, 1, lags=n, lag_form=f) for code, (n, f) in models]
        for _ in range(N_ROUNDS)
    ]
    times = dict(zip(models, np.median(rounds, axis=0), strict=True))
    ours = {code: seconds for (code, (lags, _)), seconds in times.items() if not lags}
    with_lag = {(code, form): seconds for (code, (lags, form)), seconds in times.items() if lags}
    hmmlearn = peers.hmmlearn_iteration_seconds(y, N_STATES)
    dynamax, autoregressive = (peers.dynamax_iteration_seconds(y, N_STATES, n) for n in (0, 1))
    print(f"hmmlearn {1e3 * hmmlearn:.1f} ms, dynamax {1e3 * dynamax:.2f} ms")
    for code, seconds in ours.items():
        print(
            f"{code} {1e3 * seconds:.3f} ms: {dynamax / seconds:.1f} times as fast as dynamax, "
            f"{hmmlearn / seconds:.0f} times as fast as hmmlearn"
        )
    print(f"With one lag: dynamax's LinearAutoregressiveHMM {1e3 * autoregressive:.2f} ms")
    for (code, form), seconds in with_lag.items():
        print(
            f"{code}, {form} form, {1e3 * seconds:.3f} ms: {seconds / ours[code]:.2f} of one "
            f"without lags, {autoregressive / seconds:.1f} times as fast as dynamax"
        )


if __name__ == "__main__":
    main()
