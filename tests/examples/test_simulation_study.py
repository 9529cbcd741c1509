import io
import json
import shutil
from contextlib import redirect_stdout

import numpy as np
import pytest

from examples.simulation_study import published, report, trials
from examples.simulation_study.__main__ import main
from examples.simulation_study.errors import Mse, errors_with_known_states, squared_errors
from examples.simulation_study.scenarios import SCENARIOS, DataSet, Scenario


@pytest.fixture(scope="module")
def quick_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    main(["--quick", "--output", str(folder)])
    return folder


@pytest.fixture
def folder(quick_run, tmp_path):
    return shutil.copytree(quick_run, tmp_path / "copy")


def arrays(params):
    return {name: values.to_numpy().copy() for name, values in params.items()}


def test_the_design_has_the_papers_totals():
    assert len(set(SCENARIOS)) == 24
    assert sum(map(published.n_true_structures, SCENARIOS)) == 1166
    assert sum(len(published.mse(each)) for each in SCENARIOS) == 108
    assert published.mse(Scenario("VVE-VE", 4, 2, 10))["col_cov"] == 0.0026


def test_rescaling_the_truth_keeps_the_printed_distribution():
    truth = Scenario("VVE-VE", 4, 1, 5).truth()
    np.testing.assert_allclose(np.linalg.det(truth["col_cov"]), 1)
    printed = np.kron([[1.45, 1.05], [1.05, 1.45]], [[1.45, 1.00], [1.00, 1.45]])
    third = arrays(truth.isel(state=2))
    np.testing.assert_allclose(np.kron(third["row_cov"], third["col_cov"]), printed)


def test_every_data_set_has_its_own_repeatable_draw():
    data_sets = [DataSet(each, number) for each in SCENARIOS for number in range(50)]
    assert len({each.name for each in data_sets}) == 1200
    assert len({each.search_seed for each in data_sets}) == 1200
    first = data_sets[0]
    assert first.simulate().equals(first.simulate())
    assert not first.simulate().equals(first._replace(seed=1).simulate())


def test_errors_do_not_depend_on_how_states_are_numbered():
    truth, order = Scenario("VVE-VE", 4, 1, 5).truth(), [2, 0, 3, 1]
    params = arrays(truth.isel(state=order, next_state=order))
    params["mean"][0, 0, 0] += 0.4
    errors = squared_errors(params, truth)
    assert errors.pop("mean") == pytest.approx(0.4**2 / 16)
    assert set(errors.values()) == {0}


def test_errors_leave_out_structural_zeros():
    truth = Scenario("EII-II", 2, 1, 5).truth()
    params = arrays(truth) | {"row_cov": [1.6 * np.eye(2)] * 2}
    assert squared_errors(params, truth)["row_cov"] == pytest.approx(0.1**2)


def test_errors_with_known_states_are_those_of_counts_and_averages():
    data_set = DataSet(Scenario("EII-II", 4, 1, 5), 0)
    drawn, truth = arrays(data_set.simulate()), arrays(data_set.scenario.truth())
    states, counts = drawn["state"], np.zeros((4, 4))
    np.add.at(counts, (states[:, :-1], states[:, 1:]), 1)
    estimates = {
        "transition": counts / counts.sum(axis=1, keepdims=True),
        "mean": [drawn["y"][states == k].mean(axis=0) for k in range(4)],
    }
    errors = errors_with_known_states(data_set)
    for name, estimate in estimates.items():
        assert errors[name] == pytest.approx(np.mean((estimate - truth[name]) ** 2))


def test_a_comparison_allows_for_both_samples_and_for_rounding():
    assert Mse.of([1, 3]) == pytest.approx((2, 1, 2))
    ours = Mse(0.002, 0.0001, 50)
    assert ours.z_score(0.00203) == 0
    assert ours.z_score(0.0025) == pytest.approx(-4.5 / np.sqrt(2))


def test_the_quick_run_recovers_the_models(quick_run):
    paths = sorted(quick_run.glob("fits/*"))
    assert len(paths) == 2
    for path in paths:
        record = json.loads(path.read_text())
        truth = Scenario("VVE-VE", 2, 2, 5).truth()
        assert sum(record["statuses"].values()) == 3 * 98
        assert record["leaders"][0]["n_states"] == 2
        assert record["bic"] < record["bic_from_truth"] + 0.01
        assert max(squared_errors(record["params"], truth).values()) < 0.03


def test_a_run_resumes_with_only_what_is_missing(folder, monkeypatch, capsys):
    path, redone = folder / "fits" / "VVE-VE_K2_overlap2_T5_01.json", []
    record = json.loads(path.read_text())
    path.unlink()
    monkeypatch.setattr(trials, "estimate", lambda each: redone.append(each.name) or record)
    main(["--quick", "--output", str(folder)])
    assert redone == [path.stem]
    assert "Of 2 data sets, BIC finds the true number of states in 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("encoding", "symbols"),
    [("utf-8", {"Σ", "±"}), ("ascii", {"Sigma", "+/-"}), ("cp1252", {"Sigma", "+/-"})],
)
def test_the_report_prints_in_any_encoding(folder, encoding, symbols):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        main(["--quick", "--output", str(folder)])
    stream.seek(0)
    assert symbols <= set(stream.read().split())


def test_results_of_other_settings_are_refused_and_kept(folder, capsys):
    before = {path: path.read_bytes() for path in folder.rglob("*.json")}
    with pytest.raises(SystemExit):
        main(["--quick", "--seed", "1", "--output", str(folder)])
    assert "other settings (seed 2021, not 1)" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.rglob("*.json")} == before


def test_a_damaged_result_is_named(folder, capsys):
    path = next(folder.glob("fits/*"))
    path.write_text("{")
    with pytest.raises(SystemExit):
        main(["--quick", "--output", str(folder)])
    assert f"{path} is damaged" in capsys.readouterr().err


def test_the_report_tells_a_fair_miss_from_a_failed_search():
    scenario = Scenario("EII-II", 2, 2, 5)
    outcomes = [("EII-II", 2, 100, 100), ("VII-II", 2, 97, 100), ("EII-II", 3, 104, 110)]
    records = {
        DataSet(scenario, number): {
            "params": {name: v + number / 100 for name, v in arrays(scenario.truth()).items()},
            "leaders": [{"structure": code, "n_states": n_states, "bic": best}],
            "bic": bic,
            "bic_from_truth": 100,
        }
        for number, (code, n_states, best, bic) in enumerate(outcomes)
    }
    text = report.of_fits(records)
    assert "true number of states in 2, and the true structure with it in 1." in text
    assert "on 1 of the 3 data sets" in text
    assert "in 1 of the 2 misses" in text


def test_timing_stands_beside_the_papers(tmp_path, monkeypatch, capsys):
    measured = trials.time_98_models(DataSet(Scenario("VVE-VE", 2, 2, 5), 0))
    monkeypatch.setattr(trials, "time_98_models", lambda _: measured)
    main(["--quick", "--timing", "--output", str(tmp_path)])
    text = capsys.readouterr().out
    rows = [line.split("|")[3:5] for line in text.splitlines() if line.startswith("| VVE-VE")]
    seconds = {label.strip(): float(value) for label, value in rows}
    assert seconds.pop("The paper's R code") == 43
    assert seconds == {f'`search="{s}"`': round(measured[s], 2) for s in ("paper", "thorough")}
    assert "the machines differ" in text
