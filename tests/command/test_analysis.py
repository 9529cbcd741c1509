import csv
import io
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from scipy.special import expit

import pm_mvhmm as mv
from pm_mvhmm.command import analysis, figures, report
from pm_mvhmm.command.options import parse_options
from pm_mvhmm.command.reading import Panel

ROOT = Path(__file__).parents[2]
COLUMNS = {"unit": "firm", "time": "wave", "row": "site", "col": "job", "value": "share"}
FLAGS = [word for name, column in COLUMNS.items() for word in (f"--{name}", column)]
PATHS = {"low": "0000", "high": "1111", "up": "0011", "down": "1000", "back": "0110"}
N_COPIES = 4


@pytest.fixture
def panel():
    states = np.array([[int(k) for k in path] for path in PATHS.values()]).repeat(N_COPIES, axis=0)
    noise = np.random.default_rng(0).normal(0, 0.1, (*states.shape, 2, 2))
    coords = {
        "unit": [f"{name}{copy}" for name in PATHS for copy in range(N_COPIES)],
        "time": [1, 2, 3, 4],
        "row": ["north", "south"],
        "col": ["$a", "b$"],
    }
    return xr.DataArray(2.0 * states[..., None, None] - 3 + noise, coords)


def written(values, folder):
    path = folder / "shares.csv"
    values.to_dataframe("value").reset_index().rename(columns=COLUMNS).to_csv(path, index=False)
    return str(path)


def read(*arguments):
    return analysis.read(parse_options(arguments)).y


def test_the_whole_analysis_of_a_file(panel, tmp_path, capsys):
    plt.switch_backend("agg")
    path, output = written(100 * expit(panel), tmp_path), tmp_path / "new" / "folder"
    output.mkdir(parents=True)
    (output / "slopes.png").touch()
    analysis.main([path, *FLAGS, "--states", "1", "2", "--lags", "0", "--output", str(output)])

    text, errors = capsys.readouterr()
    assert text.startswith("shares.csv: logit share\n\n20 units x 4 times of 2x2 matrices\n")
    assert "The best of 196 models" in text
    assert "\nwarning: The best model has 2 states, the most that were tried." in errors
    assert errors.endswith("widen --states.\n")
    assert "units  8  4  4" in text
    assert "4 higher, 4 lower, 12 equal" in text
    assert "Never switch: high0 (1), high1 (1), high2 (1), high3 (1), low0 (0) and 3 more" in text
    assert "Rise most: up0 (0 to 1)" in text
    assert "Fall most: down0 (1 to 0)" in text
    means = mv.load(output / "selection.nc").best.params["mean"]
    np.testing.assert_allclose(means.mean(["row", "col"]), [-3, -1], atol=0.05)
    states = pd.read_csv(output / "states.csv", dtype=str).groupby("unit")["state"].sum()
    assert states.to_dict() == {unit: PATHS[unit[:-1]] for unit in panel["unit"].values}
    for name in ("overview", "ranking", "means", "states", "covariances", "unit"):
        assert plt.imread(output / f"{name}.png").std() > 0
    assert not (output / "slopes.png").exists()
    assert len(pd.read_csv(output / "ranking.csv")) == 196


def test_a_lag_and_a_covariate_are_found_in_variables_as_columns(tmp_path, capsys):
    plt.switch_backend("agg")
    rng = np.random.default_rng(0)
    jobless, logs = rng.normal(size=(60, 8)), rng.normal(0, 0.01, (60, 8, 2))
    for t in range(1, 8):
        logs[:, t] += [0.8, 0.3] * logs[:, t - 1] + [0.5, -0.2] * jobless[:, t, None]
    quarters = pd.period_range("2020Q1", periods=8, freq="Q")
    index = pd.MultiIndex.from_product([range(60), quarters], names=["state", "quarter"])
    table = pd.DataFrame(np.exp(logs).reshape(-1, 2), index, ["theft", "fraud"])
    table.assign(jobless=jobless.ravel()).to_csv(tmp_path / "crime.csv")
    flags = "--unit state --time quarter --value theft fraud --covariates jobless --transform log"
    flags += " --states 1 1 --output"
    analysis.main([str(tmp_path / "crime.csv"), *flags.split(), str(tmp_path)])

    text = " ".join(capsys.readouterr().out.split())
    assert "Times: 2020Q1 to 2021Q4 Columns: theft, fraud Covariates: jobless" in text
    assert "Not scored: the first time" in text
    assert "The best of 28 models, by BIC n_states structure lags" in text
    assert "The best with lags = 0 is" in text
    assert "Slopes on lag 1 state theft fraud 0 0.80 0.30" in text
    assert "Slopes on jobless state theft fraud 0 0.50 -0.20" in text
    assert "separability: not tested" in text
    assert "No unit can switch" in text
    assert plt.imread(tmp_path / "slopes.png").std() > 0


@pytest.fixture
def selection(panel):
    return mv.select(panel, 2, "EII-II", search="paper", random_seed=0, progressbar=False)


def test_figures_are_in_the_datas_own_units(selection, panel, tmp_path):
    plt.switch_backend("agg")
    source = analysis.read(parse_options([written(100 * expit(panel), tmp_path), *FLAGS]))
    units = {"transform": analysis.TRANSFORMS["logit"].inverse, "label": source.own_name}
    figure = figures.draw_overview(selection, source.source, units)
    north = next(axes for axes in figure.axes if axes.get_title() == "north")
    drawn = [line.get_ydata() for line in north.lines if len(line.get_ydata()) == 2]
    np.testing.assert_allclose(drawn, [[4.74, 4.74], [26.9, 26.9]], rtol=0.05)
    assert source.own_name == "share (%)"
    plt.close(figure)


def test_values_of_very_different_sizes_get_a_log_axis(panel):
    plt.switch_backend("agg")
    fit = mv.fit(panel + np.log([1, 1000]), 1, "EII-II", random_seed=0)
    north, south = figures.draw_means(fit, {"transform": np.exp, "label": "deaths"})
    assert (north.get_yscale(), south.get_yscale()) == ("log", "log")
    assert north.get_ylabel() == "Median deaths"
    assert 0 < north.get_ylim()[0] < np.exp(-3 + 2 * 9 / 20) < north.get_ylim()[1] / 1000
    plt.close("all")


def test_the_checks_are_printed_with_all_their_advice(panel):
    fit = mv.fit(panel, 1, "EII-II", random_seed=0)
    text, checks = report.describe_checks(fit), fit.check()
    assert f"memory: FAILED ({checks.loc['memory', 'statistic']:.1f})" in text
    assert max(map(len, text.splitlines())) <= 100
    for advice in checks["advice"]:
        assert advice.replace("lags=", "--lags ") in " ".join(text.split())


def test_a_lag_is_tried_only_if_the_panel_can_measure_it(panel, capsys):
    assert analysis.default_lags(panel[:, :3]) == [0, 1]
    assert capsys.readouterr().err == ""
    assert analysis.default_lags(panel[:, :2]) == [0]
    assert "takes 3 times, and the panel has 2" in capsys.readouterr().err
    panel[:, ::2, 0, 0] = np.nan
    assert analysis.default_lags(panel) == [0]
    assert "never observed at two times in a row" in capsys.readouterr().err


def test_a_small_panel_gets_fewer_states(panel, capsys):
    assert [analysis.most_states(panel[:n]) for n in (1, 4, 20)] == [1, 3, 10]
    assert "(16), so the default is --states 1 3" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (1, 1)])
def test_the_structures_left_out_for_a_vector_only_repeat_others(panel, shape):
    y = panel[..., : shape[0], : shape[1]]
    tables = [
        mv.select(y, 2, structures, random_seed=0, progressbar=False).table
        for structures in ("all", analysis.distinct_structures(y))
    ]
    distances = abs(np.subtract.outer(*(table["bic"].to_numpy() for table in tables)))
    assert distances.shape == (98, 2 if shape == (1, 1) else 14)
    assert distances.min(axis=1).max() < 1e-3


def test_a_large_matrix_is_listed_down_the_page():
    y = np.random.default_rng(0).normal(size=(30, 4, 2, 25)) + np.arange(25) * 100
    means, _, cols, _ = report.describe_parameters(mv.fit(y, 1, "EII-II", random_seed=0))
    assert float(means.splitlines()[26].split()[-1]) == pytest.approx(2400, abs=0.5)
    assert means.endswith("and 2 more cells, in selection.nc")
    assert cols.startswith("Column variances")
    assert [line.split()[-1] for line in cols.splitlines()[2:]] == ["1.00"] * 25


def test_the_installed_command_is_main():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    entry = EntryPoint("pm-mvhmm", project["scripts"]["pm-mvhmm"], "console_scripts")
    assert entry.load() is analysis.main


def test_the_package_runs_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [sys.executable, "-m", "pm_mvhmm", "absent.csv"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.endswith("error: absent.csv: No such file or directory\n")
    assert "Traceback" not in result.stderr


def run_without_figures(panel, folder, monkeypatch):
    monkeypatch.setattr(analysis, "write_figures", lambda *_: [])
    monkeypatch.setattr(analysis, "read", lambda _: Panel(panel, "source", "rate", []))
    analysis.main(["--states", "1", "1", "--output", str(folder)])


def test_no_label_or_header_is_a_formula_in_a_spreadsheet(panel, tmp_path, monkeypatch):
    formulas = ["=1+1", "+A1", "-A1", "-1+1", "@SUM(A1)", "\tx", "\rx", " =1", "'=1+1"]
    harmless = ["-7", "-1.5e-3", "'s-Hertogenbosch", "a=b", "a\r=1+1", "a;=1+1;", "Forlì"]
    units = formulas + harmless
    y = panel[: len(units)].assign_coords(unit=units, time=[-2, -1, 0, 1])
    y = y.assign_coords({"=wave": ("time", pd.Categorical(["=a", "b", "b", None]))})
    run_without_figures(y, tmp_path, monkeypatch)

    with (tmp_path / "states.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["unit"] for row in rows[::4]] == [f"'{text}" for text in formulas] + harmless
    assert [row["time"] for row in rows[:4]] == [-2, -1, 0, 1]
    assert [row["'=wave"] for row in rows[:4]] == ["'=a", "b", "b", ""]


def test_labels_that_the_terminal_lacks_are_escaped(panel, tmp_path, monkeypatch):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1251")) as stream:
        run_without_figures(panel.assign_coords(row=["север", "Forlì"]), tmp_path, monkeypatch)
    stream.seek(0)
    assert {"север", r"Forl\xec", "Wrote"} <= set(stream.read().split())


def test_the_default_is_the_papers_analysis_of_the_simulated_panel(monkeypatch):
    monkeypatch.setattr(mv, "select", lambda _, *grid, **options: (grid, options))
    grid, options = analysis.rank_models(read(), parse_options([]))
    assert grid == (range(1, 11), "???-??")
    assert options == {"lags": [0], "covariates": None, "random_seed": 0}
    xr.testing.assert_identical(read(), mv.load_example())


@pytest.mark.parametrize(("transform", "inverse"), [("log", np.exp), ("none", np.positive)])
def test_other_transforms(panel, tmp_path, transform, inverse):
    y = read(written(inverse(panel), tmp_path), *FLAGS, "--transform", transform)
    xr.testing.assert_allclose(y.sel(unit=panel["unit"]), panel)


@pytest.mark.parametrize(("transform", "value"), [("logit", 0), ("logit", 130), ("log", -2)])
def test_a_value_without_a_transform_is_placed(panel, tmp_path, capsys, transform, value):
    values = 100 * expit(panel)
    values.loc["up2", 3, "south", "$a"] = value
    with pytest.raises(SystemExit):
        analysis.main([written(values, tmp_path), *FLAGS, "--transform", transform])
    assert f"{value} at firm=up2, wave=3, site=south, job=$a" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "absent.csv"),
        (["--states", "3", "2"], "FEWEST <= MOST"),
        (["--transform", "log"], "describe a file"),
        (["--no-row"], "describe a file"),
        (["--value", "rate", "absent.csv"], "there is no file 'absent.csv'"),
        (["a.csv", "--header", ""], "--header has an empty name"),
        (["--lags", "-1"], "whole numbers"),
        (["a.csv", "--where", "sex"], "write COLUMN=LEVEL"),
        (["a.csv", "--where", 'sex="F'], "whole quotes"),
        (["a.csv", "--row", "sex", "--no-row"], "not allowed with"),
    ],
)
def test_bad_options_are_explained(arguments, cause, capsys):
    with pytest.raises(SystemExit):
        analysis.main(arguments)
    assert cause in capsys.readouterr().err


def test_unobserved_times_are_no_evidence_of_staying(panel):
    panel.loc[["low0", "low1"], 2:] = np.nan
    fit = mv.fit(panel, 2, "EII-II", search="paper", random_seed=0)
    _, units = report.describe_moves(fit)
    assert "4 higher, 4 lower, 10 equal" in units
    assert "low0" not in units


def test_small_numbers_keep_their_digits():
    assert "0.00031" in report.rounded(pd.DataFrame([[0.00031, 0.0]]))
