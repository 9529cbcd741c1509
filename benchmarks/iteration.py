"""One ECM iteration beside one EM iteration of dynamax and of hmmlearn, on one core."""

import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers

N_STATES = 7


def iteration_seconds(
    y: xr.DataArray, start: xr.Dataset, structure: str, n_iter: int = 500, repeats: int = 5
) -> float:
    """Time an iteration of `mv.fit`, less what a call costs whatever its length."""

    def run(length: int) -> float:
        options = {"init": start, "tol": 0, "max_iter": length}
        return peers.least_seconds(
            lambda: mv.fit(y, start.sizes["state"], structure, **options), repeats
        )

    return (run(n_iter + 1) - run(1)) / n_iter


def main() -> None:
    """Print the times and their ratios."""
    peers.pin_to_one_core()
    y = peers.italy_like()
    start = mv.fit(y, N_STATES, "EII-II", search="paper", random_seed=0).params
    ours = {code: iteration_seconds(y, start, code) for code in ("VEV-EE", "VVV-VV", "VVE-VE")}
    hmmlearn = peers.hmmlearn_iteration_seconds(y, N_STATES)
    dynamax = peers.dynamax_iteration_seconds(y, N_STATES)
    print(f"hmmlearn {1e3 * hmmlearn:.1f} ms, dynamax {1e3 * dynamax:.2f} ms")
    for code, seconds in ours.items():
        print(
            f"{code} {1e3 * seconds:.3f} ms: {dynamax / seconds:.1f} times as fast as dynamax, "
            f"{hmmlearn / seconds:.0f} times as fast as hmmlearn"
        )


if __name__ == "__main__":
    main()
