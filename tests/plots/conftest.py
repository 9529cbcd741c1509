import pytest
from matplotlib import pyplot as plt

from tests.plots.looks import classed_fit, scattered_posterior
from tests.results.known import fit_at, labelled_fit, with_labels


@pytest.fixture(autouse=True)
def _off_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fit():
    """Three states, and gaps: single cells, whole occasions and the whole of the last unit."""
    whole = labelled_fit(n_states=3, missing=0.1, spread=0.8)
    y = whole.y
    y[2, 3:5] = y[-1] = float("nan")
    return fit_at(whole.params, y)


@pytest.fixture(scope="session")
def classed():
    """Three classes, with levels and scales."""
    fit = classed_fit(3)
    return fit_at(fit.params, with_labels(fit.y))


@pytest.fixture(scope="session")
def posterior(fit):
    return scattered_posterior(fit)
