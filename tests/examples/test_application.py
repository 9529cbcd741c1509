import csv
import io
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from scipy.special import expit

import pm_mvhmm as mv
from examples import application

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
    return application.read(application.make_parser().parse_args(arguments))


def test_the_whole_analysis_of_a_file(panel, tmp_path, capsys):
    plt.switch_backend("agg")
    path, output = written(100 * expit(panel), tmp_path), tmp_path / "new" / "folder"
    with pytest.warns(UserWarning, match="the most that were tried"):
        application.main([path, *FLAGS, "--states", "1", "2", "--output", str(output)])

    text = capsys.readouterr().out
    assert text.startswith("shares.csv: logit share\n\nThe best of 196 models")
    assert "units  8  4  4" in text
    assert "4 higher, 4 lower, 12 equal" in text
    assert "Never switch: high0 (1), high1 (1), high2 (1), high3 (1), low0 (0) and 3 more" in text
    assert "Rise most: up0 (0 to 1)" in text
    assert "Fall most: down0 (1 to 0)" in text
    means = mv.load(output / "selection.nc").best.params["mean"]
    np.testing.assert_allclose(means.mean(["row", "col"]), [-3, -1], atol=0.05)
    states = pd.read_csv(output / "states.csv", dtype=str).groupby("unit")["state"].sum()
    assert states.to_dict() == {unit: PATHS[unit[:-1]] for unit in panel["unit"].values}
    for name in ("overview", "ranking", "states", "covariances"):
        assert plt.imread(output / f"{name}.png").std() > 0


def run_without_figures(panel, folder, monkeypatch):
    monkeypatch.setattr(application, "write_figures", lambda *_: None)
    monkeypatch.setattr(application, "read", lambda _: panel)
    application.main(["--states", "1", "1", "--output", str(folder)])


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


def test_the_default_is_the_papers_analysis_of_the_simulated_panel():
    assert application.make_parser().parse_args([]).states == [1, 10]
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
        application.main([written(values, tmp_path), *FLAGS, "--transform", transform])
    assert f"{value} at firm=up2, wave=3, site=south, job=$a" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "absent.csv"),
        (["--states", "3", "2"], "FEWEST <= MOST"),
        (["--transform", "log"], "describe a file"),
    ],
)
def test_bad_options_are_explained(arguments, cause, capsys):
    with pytest.raises(SystemExit):
        application.main(arguments)
    assert cause in capsys.readouterr().err


def test_unobserved_times_are_no_evidence_of_staying(panel):
    panel.loc[["low0", "low1"], 2:] = np.nan
    fit = mv.fit(panel, 2, "EII-II", search="paper", random_seed=0)
    _, units = application.describe_moves(fit)
    assert "4 higher, 4 lower, 10 equal" in units
    assert "low0" not in units


def test_small_numbers_keep_their_digits():
    assert "0.00031" in application.rounded(pd.DataFrame([[0.00031, 0.0]]))
