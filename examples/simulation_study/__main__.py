"""Run the paper's simulation study, or resume it, and print its tables in Markdown."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from examples.simulation_study import report, store, trials
from examples.simulation_study.scenarios import (
    N_REPLICATIONS,
    SCENARIOS,
    SEED,
    DataSet,
    Scenario,
)

_QUICK_SCENARIOS = [Scenario("VVE-VE", n_states=2, overlap=2, n_times=5)]
_QUICK_REPLICATIONS = 2
_TIMED_REPLICATIONS = 3


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = _parser()
    options = parser.parse_args(arguments)
    for name, least in {"replications": 2, "jobs": 1, "seed": 0}.items():
        if (value := getattr(options, name)) is not None and value < least:
            parser.error(f"--{name} must be at least {least}, not {value}")
    trial, part = (trials.time_98_models, "times") if options.timing else (trials.estimate, "fits")
    try:
        store.claim(options.output, options.seed)
        records = store.collect(trial, _data_sets(options), options.output / part, options.jobs)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command resumes from the finished data sets.\n")
    text = report.of_times(records) if options.timing else report.of_fits(records)
    print(report.encodable(text, getattr(sys.stdout, "encoding", None) or "utf-8"))
    if options.quick:
        print("\nA quick run only shows that the study works: it has too few data sets to compare.")


def _data_sets(options: argparse.Namespace) -> list[DataSet]:
    """List the work replication by replication, so that a partial run is balanced."""
    scenarios = _QUICK_SCENARIOS if options.quick else SCENARIOS
    usual = _TIMED_REPLICATIONS if options.timing else N_REPLICATIONS
    count = options.replications or (_QUICK_REPLICATIONS if options.quick else usual)
    return [DataSet(each, number, options.seed) for number in range(count) for each in scenarios]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m examples.simulation_study", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="only 2 data sets of the quickest scenario")
    add("--timing", action="store_true", help="time 98 models instead, on 3 data sets a scenario")
    add("--replications", type=int, metavar="N", help="data sets in each scenario (default: 50)")
    add("--jobs", type=int, default=1, metavar="N", help="processes to use (default: 1)")
    add("--seed", type=int, default=SEED, help="seeds the data and the fits (default: %(default)s)")
    add(
        "--output",
        type=Path,
        default=Path("output/simulation_study"),
        metavar="FOLDER",
        help="where finished data sets are kept (default: %(default)s)",
    )
    return parser


if __name__ == "__main__":
    main()
