"""Run the paper's analysis on your own table, or on a simulated panel of unemployment.

It ranks the models by BIC, describes and checks the best, and writes the fitted models, the decoded
states and the figures to a folder.
"""

import argparse
import io
import sys
from collections.abc import Sequence

import xarray as xr
from matplotlib import pyplot as plt

import pm_mvhmm as mv
from pm_mvhmm.command import report
from pm_mvhmm.command.figures import write_figures
from pm_mvhmm.command.messages import explain, plain_warnings, tell
from pm_mvhmm.command.options import parse_options
from pm_mvhmm.command.reading import read
from pm_mvhmm.command.spreadsheet import write_for_spreadsheet
from pm_mvhmm.command.transforms import TRANSFORMS

_MOST_STATES = 10  # as in the paper
# With fewer, a state can sit on one or two matrices, and win by a variance of almost nothing.
_MATRICES_FOR_A_STATE = 5
_FEWEST_TIMES_FOR_A_LAG = 3  # one to condition on, and two for a transition
_LONGEST_QUICK_SIDE = 12


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command.

    Parameters
    ----------
    arguments : list of str, optional
        The file and the flags. By default, those of the command line.

    Raises
    ------
    SystemExit
        After explaining a fault in the flags, the file or the output's folder.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a label's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse_options(arguments)
    plt.switch_backend("agg")  # The figures go to files, so no display is needed.
    try:
        with plain_warnings():
            analyse(options)
    except (OSError, ValueError, MemoryError, ImportError) as error:
        tell(explain(error), "error")
        sys.exit(1)


def analyse(options: argparse.Namespace) -> None:
    """Read, rank, report and draw. The models are saved first, since they take the longest."""
    panel, folder = read(options), options.output
    folder.mkdir(parents=True, exist_ok=True)
    selection = rank_models(panel.y, options)
    selection.save(folder / "selection.nc")
    write_for_spreadsheet(selection.table, folder / "ranking.csv")
    print(report.describe_panel(panel, selection), end="\n\n", flush=True)
    fit = selection.best
    write_for_spreadsheet(fit.to_dataframe(), folder / "states.csv")
    sections = [report.describe_ranking(selection), *report.describe_parameters(fit)]
    print(*sections, *report.describe_moves(fit), sep="\n\n", end="\n\n")
    print(report.describe_checks(fit), end="\n\n", flush=True)
    figures = write_figures(selection, panel, TRANSFORMS[options.transform].inverse, folder)
    print(
        f"Wrote to {folder}: {', '.join(['selection.nc', 'ranking.csv', 'states.csv', *figures])}"
    )


def rank_models(y: xr.DataArray, options: argparse.Namespace) -> mv.Selection:
    """Fit every model that the options ask for."""
    lags = options.lags or (default_lags(y) if options.file else [0])
    fewest, most = options.states or (1, most_states(y[:, max(lags) :]))
    if max(y.shape[2:]) > _LONGEST_QUICK_SIDE and not options.structures:
        tell("Matrices this large are slow to fit. --states and --structures try fewer models.")
    return mv.select(
        y,
        range(fewest, most + 1),
        options.structures or distinct_structures(y),
        lags=lags,
        covariates=options.covariates,
        random_seed=options.seed,
    )


def most_states(scored: xr.DataArray) -> int:
    """Go as far as the paper does, unless the panel is too small for that."""
    n_matrices = int(scored.notnull().any(["row", "col"]).sum())
    most = min(max(n_matrices // _MATRICES_FOR_A_STATE, 1), _MOST_STATES)
    if most < _MOST_STATES:
        tell(f"There are few matrices to fit ({n_matrices}), so the default is --states 1 {most}.")
    return most


def default_lags(y: xr.DataArray) -> list[int]:
    """Try a lag, unless the panel cannot measure one."""
    observed = y.notnull().to_numpy()
    if (n_times := y.sizes["time"]) < _FEWEST_TIMES_FOR_A_LAG:
        reason = f"that takes {_FEWEST_TIMES_FOR_A_LAG} times, and the panel has {n_times}"
    elif not (observed[:, 1:] & observed[:, :-1]).any(axis=(0, 1)).all():
        reason = "some cell is never observed at two times in a row"
    else:
        return [0, 1]
    tell(f"No lag is tried, since {reason}.")
    return [0]


def distinct_structures(y: xr.DataArray) -> str:
    """Give a pattern for the structures that differ: one row or column has no shape or rotation."""
    rows = "???" if y.sizes["row"] > 1 else "?II"
    cols = "??" if y.sizes["col"] > 1 else "II"
    if (pattern := f"{rows}-{cols}") != "???-??":
        size = f"{y.sizes['row']}x{y.sizes['col']}"
        tell(f"For {size} matrices only the structures {pattern} differ, so only those are tried.")
    return pattern
