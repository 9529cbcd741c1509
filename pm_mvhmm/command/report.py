"""The printed report: the panel, the ranking, and the best model's estimates, moves and checks."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr

import pm_mvhmm as mv
from pm_mvhmm.command.messages import with_flags
from pm_mvhmm.command.reading import Panel

N_SHOWN = 5
_WIDTH = 100
_MOST_ACROSS = 12  # More cells than this are listed down the page.
_MOST_DOWN = 48
_LARGEST_COVARIANCE = 6  # Of a larger one, only the variances are printed.
_MOST_TIMES = 30


def describe_panel(panel: Panel, selection: mv.Selection) -> str:
    """Say what was read, and what of it the models were scored on."""
    y = panel.y
    _title, size, *scoring = str(selection).partition("\n\n")[0].splitlines()
    times = y.get_index("time").astype(str)
    lines = [*panel.notes, size, f"Times: {times[0]} to {times[-1]}"]
    for dim, title in (("row", "Rows"), ("col", "Columns")):
        if y.sizes[dim] > 1:
            lines.append(f"{title}: {_first_few(list(map(str, y.get_index(dim))), _MOST_ACROSS)}")
    return "\n".join([f"{panel.source}: {y.name}", "", *lines, *scoring])


def describe_ranking(selection: mv.Selection) -> str:
    """List the leading models, and the best with each number of lags that is not among them."""
    table = selection.table
    sound = table[np.isfinite(table["bic"])]
    lags = ["lags"] if "lags" in table else []
    columns = ["n_states", "structure", *lags, "log_likelihood", "n_parameters", "bic"]
    text = sound.head(N_SHOWN)[columns].to_string(index=False, float_format="{:.1f}".format)
    others = sound.drop_duplicates("lags").query("index >= @N_SHOWN") if lags else sound.head(0)
    lines = [
        f"The best with lags = {model.lags} is {model.structure} with K = {model.n_states}, "
        f"at a BIC of {model.bic:.1f}"
        for model in others.itertuples()
    ]
    if lags and selection.best.lags == 0:
        lines.append("The best has no lag, so run again with --lags 0 to score every time")
    return "\n".join([f"The best of {len(table)} models, by BIC", text, *lines])


def describe_parameters(fit: mv.Fit) -> list[str]:
    """Tabulate the means, any slopes, the covariances and the transitions."""
    params = fit.params
    centred = ", with lags and covariates at their averages" if fit.lags or fit.covariates else ""
    sections = [f"Means{centred}\n{by_state(params['mean'])}"]
    for dim, title in (("lag", "lag "), ("covariate", "")):
        for slopes in (each for each in params.data_vars.values() if dim in each.dims):
            for label in slopes.get_index(dim):
                sections.append(f"Slopes on {title}{label}\n{by_state(slopes.sel({dim: label}))}")
    return [
        *sections,
        *_describe_covariances(params),
        f"Transition probabilities\n{rounded(params['transition'].to_pandas())}",
    ]


def _describe_covariances(params: xr.Dataset) -> list[str]:
    sections = []
    for name, side in (("row_cov", "Row"), ("col_cov", "Column")):
        matrices, size = params[name], params[name].shape[-1]
        if size > _LARGEST_COVARIANCE:
            variances = (matrices * np.eye(size)).sum([matrices.dims[-1]])
            title = f"{side} variances (selection.nc has the covariances)"
            sections.append(f"{title}\n{by_state(variances)}")
        elif size > 1:
            sections.append(f"{side} covariances\n{by_state(matrices, symmetric=True)}")
        elif name == "row_cov":  # That of a single column is fixed at 1.
            is_scalar = params.sizes["col"] == 1
            title = "Variances" if is_scalar else "Volumes, which multiply the column covariances"
            sections.append(f"{title}\n{by_state(matrices)}")
    return sections


def by_state(matrices: xr.DataArray, symmetric: bool = False) -> str:
    """Lay out the cells of each state's matrix, or of one matrix if the states share it."""
    sides = [matrices.get_index(dim).astype(str) for dim in matrices.dims[1:]]
    cells = pd.MultiIndex.from_product([side for side in sides if len(side) > 1] or [[""]])
    frame = pd.DataFrame(matrices.to_numpy().reshape(len(matrices), -1), columns=cells)
    if symmetric:
        frame = frame.loc[:, np.triu(np.ones(matrices.shape[1:], bool)).ravel()]
    if len(frame) > 1 and len(frame.drop_duplicates()) == 1:
        frame = frame.head(1).set_axis(["all"])
    unnamed = [None] * cells.nlevels
    if frame.shape[1] <= _MOST_ACROSS:
        return rounded(frame.rename_axis(columns=["state", *unnamed[1:]]))
    text = rounded(frame.T.rename_axis(index=unnamed, columns="state").head(_MOST_DOWN))
    n_more = frame.shape[1] - _MOST_DOWN
    return f"{text}\nand {n_more:,} more cells, in selection.nc" if n_more > 0 else text


def rounded(frame: pd.DataFrame) -> str:
    """Show two decimals, or more if the largest entry needs them to have two digits."""
    largest = abs(frame.to_numpy()).max() or 1
    decimals = max(2, 1 - int(np.floor(np.log10(largest))))
    return frame.to_string(float_format=f"{{:z.{decimals}f}}".format, line_width=_WIDTH)


def has_moves(fit: mv.Fit) -> bool:
    """Tell whether the model has two states to move between, and two times to do so."""
    return fit.n_states > 1 and fit.decode().sizes["time"] > 1


def describe_moves(fit: mv.Fit) -> list[str]:
    """Say when units change state, which never do, and which end farthest from their start."""
    if not has_moves(fit):
        return ["No unit can switch, since there is only one state or one time"]
    # A path runs on through times at which its unit was not observed: those are no evidence.
    paths = fit.to_dataframe().query("n_observed > 0").groupby("unit", sort=False)["state"]
    ends = paths.agg(["first", "last", "nunique", "size"]).query("size > 1")
    change = ends["last"] - ends["first"]
    groups = {
        "Never switch": ends["nunique"] == 1,
        "Rise most": (change > 0) & (change == change.max()),
        "Fall most": (change < 0) & (change == change.min()),
    }
    lines = [f"{title}: {_listed(ends[chosen])}" for title, chosen in groups.items()]
    if fit.lags:
        lines.append("With a lag, a higher state means higher values after the same past")
    counts = f"{(change > 0).sum()} higher, {(change < 0).sum()} lower, {(change == 0).sum()} equal"
    return [
        _describe_switches(fit),
        "\n".join([f"Units' last states against their first: {counts}", *lines]),
    ]


def _describe_switches(fit: mv.Fit) -> str:
    switches = fit.switches()["decoded"].to_series()
    switches.index = switches.index.astype(str).rename(None)
    if len(switches) > _MOST_TIMES:
        busiest = [f"{time}: {n}" for time, n in switches.nlargest(N_SHOWN).items()]
        return "\n".join([f"Switches of state: {switches.sum():,} in all, and most at", *busiest])
    return (
        f"Switches of state, by time\n{switches.to_frame('units').T.to_string(line_width=_WIDTH)}"
    )


def _listed(ends: pd.DataFrame) -> str:
    """Name a few units, each with its first and last state."""
    names = [
        f"{unit} ({first})" if first == last else f"{unit} ({first} to {last})"
        for unit, first, last in ends[["first", "last"]].itertuples()
    ]
    return _first_few(names, N_SHOWN) or "none"


def _first_few(names: list[str], limit: int) -> str:
    shown = ", ".join(names[:limit])
    return f"{shown} and {len(names) - limit} more" if len(names) > limit else shown


def describe_checks(fit: mv.Fit) -> str:
    """Give each check's verdict, with the whole of its advice."""
    checks = fit.check()
    lines = ["Checks of the best model, with the evidence against it in standard errors"]
    for name, statistic, passed, advice in checks[["statistic", "passed", "advice"]].itertuples():
        verdict = f"{'passed' if passed else 'FAILED'} ({statistic:z.1f})"
        lines.append(f"{name}: {'not tested' if np.isnan(statistic) else verdict}")
        lines += textwrap.wrap(
            with_flags(advice),
            _WIDTH,
            initial_indent="    ",
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    if not checks["passed"].all():
        lines.append("Advice that names no flag is for Python, where mv.load opens selection.nc")
    return "\n".join(lines)
