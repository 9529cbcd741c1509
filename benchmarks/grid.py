"""The paper's 980 models, on every core, in seconds and in iterations of hmmlearn."""

import time

import pm_mvhmm as mv
from benchmarks import peers


def main() -> None:
    """Print the time of each search, and the best model that it finds."""
    y = peers.italy_like()
    mv.fit(y, 1)  # Compiles, or loads, the kernels.
    hmmlearn = peers.hmmlearn_iteration_seconds(y)
    print(f"hmmlearn {1e3 * hmmlearn:.1f} ms an iteration")
    for search in ("paper", "thorough"):
        start = time.perf_counter()
        best = mv.select(y, range(1, 11), search=search, random_seed=0, progressbar=False).best
        seconds = time.perf_counter() - start
        print(
            f"search={search!r}: {seconds:.1f} s, or {seconds / hmmlearn:.0f} iterations. "
            f"Best: {best.structure} with {best.n_states} states, BIC {best.bic:.2f}"
        )


if __name__ == "__main__":
    main()
