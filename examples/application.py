"""Run the paper's analysis of unemployment on a long table, by default a simulated one.

It ranks the 98 structures at each number of states by BIC, describes the best model, and writes
the fitted models, the decoded states and the figures to a folder.
"""

import argparse
import csv
import io
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from scipy.special import logit

import pm_mvhmm as mv

COLUMNS = {"unit": "province", "time": "year", "row": "sex", "col": "age", "value": "rate"}
# Each is a function, the name of its result, and the open interval on which it is finite.
TRANSFORMS: dict[str, tuple[Callable, str, tuple[float, float]]] = {
    "logit": (lambda percent: logit(percent / 100), "logit {}", (0, 100)),
    "log": (np.log, "log {}", (0, np.inf)),
    "none": (lambda values: values, "{}", (-np.inf, np.inf)),
}
N_SHOWN = 5
# A spreadsheet runs text that starts like this, unless it is just a negative number. Apostrophes
# may come first, so that a label that we mark with one cannot become the same as another label.
FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
NEGATIVE_NUMBER = re.compile(r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a label's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = make_parser()
    options = parser.parse_args(arguments)
    fewest, most = options.states
    if not 1 <= fewest <= most:
        parser.error(f"--states needs 1 <= FEWEST <= MOST, not {fewest} and {most}")
    is_default = (getattr(options, n) == parser.get_default(n) for n in [*COLUMNS, "transform"])
    if options.file is None and not all(is_default):
        parser.error("the columns and --transform describe a file, but none was given")
    source = options.file.name if options.file else "Simulated unemployment in imaginary provinces"
    try:
        y = read(options)
        options.output.mkdir(parents=True, exist_ok=True)
        selection = mv.select(y, range(fewest, most + 1), random_seed=options.seed)
        selection.save(options.output / "selection.nc")
        fit = selection.best
        write_for_spreadsheet(fit.to_dataframe(), options.output / "states.csv")
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    sections = [f"{source}: {y.name}", describe_ranking(selection), *describe_parameters(fit)]
    print(*sections, *describe_moves(fit), sep="\n\n")
    write_figures(selection, source, options.output)
    print(f"\nWrote selection.nc, states.csv, overview.png and other figures to {options.output}")


def read(options: argparse.Namespace) -> xr.DataArray:
    """Return the panel, on the scale on which it is to be fitted."""
    if options.file is None:
        return mv.load_example()
    columns = {name: getattr(options, name) for name in COLUMNS}
    y = mv.read_panel(options.file, **columns)
    function, name, (low, high) = TRANSFORMS[options.transform]
    outside = y.where((y <= low) | (y >= high)).to_series().dropna()
    if len(outside):
        place = ", ".join(map("{}={}".format, columns.values(), outside.index[0]))
        raise ValueError(
            f"--transform {options.transform} needs values strictly between {low} and {high}, but "
            f"the file has {outside.iloc[0]:g} at {place} ({len(outside)} such in all). Leave "
            "them empty to treat them as missing, or choose another --transform."
        )
    return function(y).rename(name.format(options.value))


def write_for_spreadsheet(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which a spreadsheet takes no label or header for a formula."""
    inert = table.map(as_inert).rename(columns=as_inert)
    # Quotes keep a label in one cell, even if it has a carriage return or a semicolon.
    inert.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)


def as_inert(cell: object) -> object:
    """Put an apostrophe, which marks text, before anything that looks like a formula."""
    text = str(cell)
    return f"'{text}" if FORMULA.match(text) and not NEGATIVE_NUMBER.fullmatch(text) else cell


def describe_ranking(selection: "mv.Selection") -> str:
    """List the leading models."""
    table = selection.table
    leaders = table.head(N_SHOWN)[
        ["n_states", "structure", "log_likelihood", "n_parameters", "bic"]
    ]
    text = leaders.to_string(index=False, float_format="{:.1f}".format)
    return f"The best of {len(table)} models, by BIC\n{text}"


def describe_parameters(fit: "mv.Fit") -> list[str]:
    """Tabulate the means, the covariances and the transitions."""
    params = fit.params
    return [
        f"Means\n{by_state(params['mean'])}",
        f"Row covariances\n{by_state(params['row_cov'], symmetric=True)}",
        f"Column covariances\n{by_state(params['col_cov'], symmetric=True)}",
        f"Transition probabilities\n{rounded(params['transition'].to_pandas())}",
    ]


def by_state(matrices: xr.DataArray, symmetric: bool = False) -> str:
    """Lay out each state's matrix on one line, or on a single line if the states share it."""
    frame = matrices.stack(cell=matrices.dims[1:]).to_pandas()
    frame = frame.rename_axis(index=None, columns=["state", None])
    if symmetric:
        frame = frame.loc[:, np.triu(np.ones(matrices.shape[1:], bool)).ravel()]
    if len(frame) > 1 and len(frame.drop_duplicates()) == 1:
        frame = frame.head(1).set_axis(["all"])
    return rounded(frame)


def rounded(frame: pd.DataFrame) -> str:
    """Show two decimals, or more if the largest entry needs them to have two digits."""
    largest = abs(frame.to_numpy()).max() or 1
    decimals = max(2, 1 - int(np.floor(np.log10(largest))))
    return frame.to_string(float_format=f"{{:z.{decimals}f}}".format, line_width=100)


def describe_moves(fit: "mv.Fit") -> list[str]:
    """Say when units change state, which never do, and which end farthest from their start."""
    switches = fit.switches()["decoded"].to_series().rename_axis(None).to_frame("units").T
    # A path runs on through times at which its unit was not observed: those are no evidence.
    paths = fit.to_dataframe().query("n_observed > 0").groupby("unit", sort=False)["state"]
    ends = paths.agg(["first", "last", "nunique", "size"]).query("size > 1")
    change = ends["last"] - ends["first"]
    groups = {
        "Never switch": ends["nunique"] == 1,
        "Rise most": (change > 0) & (change == change.max()),
        "Fall most": (change < 0) & (change == change.min()),
    }
    lines = [f"{title}: {listed(ends[chosen])}" for title, chosen in groups.items()]
    counts = f"{(change > 0).sum()} higher, {(change < 0).sum()} lower, {(change == 0).sum()} equal"
    return [
        f"Switches of state, by time\n{switches.to_string(line_width=100)}",
        "\n".join([f"Units' last states against their first: {counts}", *lines]),
    ]


def listed(ends: pd.DataFrame) -> str:
    """Name a few units, each with its first and last state."""
    names = [
        f"{unit} ({first})" if first == last else f"{unit} ({first} to {last})"
        for unit, first, last in ends[["first", "last"]].head(N_SHOWN).itertuples()
    ]
    rest = f" and {len(ends) - N_SHOWN} more" if len(ends) > N_SHOWN else ""
    return ", ".join(names) + rest if names else "none"


def draw_overview(selection: "mv.Selection", source: str) -> Figure:
    """Put the ranking, the means, the transitions and the units' paths on one figure."""
    fit = selection.best
    figure = plt.figure(figsize=(13.5, 8.2), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08))
    title = f"{source}: BIC chooses {fit.structure} with K = {fit.n_states}"
    figure.suptitle(title, fontsize="x-large", parse_math=False)
    halves = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    ranking, means = top.subplots(1, 2, width_ratios=[1, 1.3], gridspec_kw={"wspace": 0.06})
    transitions, paths, switches = bottom.subplots(
        1, 3, width_ratios=[1, 1.2, 1], gridspec_kw={"wspace": 0.06}
    )
    mv.plot_selection(selection, top=12, ax=ranking).set_title("The leading structures")
    mv.plot_means(fit, ax=means)
    mv.plot_transitions(fit, ax=transitions).set_title("Transition probabilities")
    mv.plot_states(fit, ax=paths).set_title("Decoded states")
    mv.plot_switches(fit, ax=switches).set_title("Switches of state")
    return figure


def write_figures(selection: "mv.Selection", source: str, folder: Path) -> None:
    """Write the overview, and full-size figures of what it has no room for."""
    figures = {
        "overview": draw_overview(selection, source),
        "ranking": mv.plot_selection(selection).figure,
        "states": mv.plot_states(selection.best).figure,
        "covariances": mv.plot_covariances(selection.best).flat[0].figure,
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=120)
        plt.close(figure)


def make_parser() -> argparse.ArgumentParser:
    """Describe the command's options."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="a table with one value to a record, such as a CSV")
    for name, default in COLUMNS.items():
        add(f"--{name}", default=default, metavar="COLUMN", help="(default: %(default)s)")
    add(
        "--transform",
        choices=TRANSFORMS,
        default="logit",
        help="applied to the file's values; logit takes them in per cent (default: %(default)s)",
    )
    add(
        "--states",
        nargs=2,
        type=int,
        default=[1, 10],
        metavar=("FEWEST", "MOST"),
        help="the numbers of states to try (default: 1 10)",
    )
    add("--seed", type=int, default=0, help="seeds the search (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="FOLDER", help="(default: %(default)s)")
    return parser


if __name__ == "__main__":
    plt.switch_backend("agg")  # The figures go to files, so no display is needed.
    main()
