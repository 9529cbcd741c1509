"""Run the paper's analysis on your own table, or on a simulated panel of unemployment.

It ranks the models by BIC, describes and checks the best, and writes the fitted models, the decoded
states and the figures to a folder. `--help` lists the flags, and `analysis/` holds the steps.
"""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from matplotlib import pyplot as plt

if not __package__:  # Run as a script, it could not otherwise import from `examples`.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples.analysis import report
from examples.analysis.figures import write_figures
from examples.analysis.messages import explain, plain_warnings, tell
from examples.analysis.models import rank_models
from examples.analysis.options import parse_options
from examples.analysis.reading import read
from examples.analysis.spreadsheet import write_for_spreadsheet
from examples.analysis.transforms import TRANSFORMS


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a label's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse_options(arguments)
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


if __name__ == "__main__":
    plt.switch_backend("agg")  # The figures go to files, so no display is needed.
    main()
