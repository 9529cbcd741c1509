"""The Bayesian examples, made small."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytensor
import pytest

from examples import covariates, posterior
from tests.models import random_panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

SHORT = {
    "draws": 10,
    "tune": 15,
    "chains": 2,
    "cores": 1,
    "progressbar": False,
    "nuts": {"max_treedepth": 3},
}


def test_from_a_selection_to_a_posterior(capsys):
    idata = posterior.main(random_panel(), range(1, 4), **SHORT | {"draws": 25})
    assert idata.posterior.sizes["state"] == 2
    assert "Switches of state" in capsys.readouterr().out


def test_the_hand_written_model_runs(capsys):
    idata = covariates.main(4, 3, **SHORT)
    assert idata.posterior["transition"].shape == (2, 10, 4, 2, 2, 2)
    assert "Share of occasions in the high state" in capsys.readouterr().out


@pytest.mark.slow
def test_a_covariate_on_the_transitions_is_recovered():
    with pytensor.config.change_flags(mode="FAST_RUN"):
        draws = covariates.main(draws=300, tune=300, chains=2, progressbar=False).posterior
    for name in ("effect", "intercept", "level"):
        gap = abs(draws[name].mean(["chain", "draw"]) - covariates.TRUTH[name])
        assert (gap < 4 * draws[name].std(["chain", "draw"])).all()
    assert draws["effect"].min() > 0


@pytest.fixture
def calibration():
    pytest.importorskip("nutpie")
    return import_module("examples.calibration")


def test_the_calibration_study_tells_uniform_ranks_from_others(calibration, capsys):
    uniform = np.arange(200) // 2
    for ranks, verdict in [(uniform, "1.00"), (uniform // 2 + 25, "0.00")]:
        calibration.report("VEV-EE", pd.DataFrame({"divergences": 0, "mean": ranks}))
        assert f"Bonferroni's correction: {verdict}" in capsys.readouterr().out


@pytest.mark.slow
def test_the_calibration_study_resumes(calibration, tmp_path):
    with pytensor.config.change_flags(mode="FAST_RUN"):
        first, both = (calibration.run("VEV-EE", n, tmp_path) for n in (1, 2))
    assert len(both) == 2
    assert both.head(1).equals(first)
    assert not both.duplicated().any()
