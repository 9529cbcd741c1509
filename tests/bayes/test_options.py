"""Each option of `sample` reaches the sampler, however it is given."""

from copy import deepcopy
from types import SimpleNamespace

import pymc as pm
import pytest

import pm_mvhmm as mv
from tests.models import random_panel

SHORT = {"draws": 2, "tune": 2, "chains": 1, "cores": 1, "random_seed": 0, "quiet": True}
OPTIONS = {"target_accept": 0.99, "max_treedepth": 3}
WAYS = {
    "keywords": OPTIONS,
    "nuts": {"nuts": OPTIONS},
    "nuts_sampler_kwargs": {"nuts_sampler_kwargs": OPTIONS},
    "both": {"nuts": {"max_treedepth": 3}, "nuts_sampler_kwargs": {"target_accept": 0.99}},
}


class Reached(Exception):
    """Ends a run as the sampler starts, with its `target_accept` and its greatest tree depth."""


@pytest.fixture(scope="module")
def fit():
    return mv.fit(random_panel(), 1, "EII-II", prior=mv.Prior(), random_seed=0)


@pytest.fixture(params=["pymc", "nutpie", "numpyro"])
def sampler(request, monkeypatch):
    """Return a sampler's name, and make it raise `Reached`."""

    def stop(*found):
        raise Reached(*found)

    library = pytest.importorskip(request.param)
    if request.param == "pymc":
        monkeypatch.setattr(pm.NUTS, "step", lambda s, _: stop(s.target_accept, s.max_treedepth))
    elif request.param == "nutpie":
        monkeypatch.setattr(library, "compile_pymc_model", lambda *_, **__: SimpleNamespace())
        monkeypatch.setattr(
            library, "sample", lambda _, **k: stop(k["target_accept"], k.get("maxdepth"))
        )
    else:
        monkeypatch.setattr(
            "numpyro.infer.NUTS", lambda **k: stop(k["target_accept_prob"], k.get("max_tree_depth"))
        )
    return request.param


def received(fit, sampler, **options):
    with pytest.raises(Reached) as reached:
        mv.sample(fit, nuts_sampler=sampler, **SHORT, **options)
    return reached.value.args


@pytest.mark.parametrize("way", WAYS)
def test_options_reach_the_sampler(fit, sampler, way):
    assert received(fit, sampler, **deepcopy(WAYS[way])) == (0.99, 3)


@pytest.mark.parametrize("place", ["nuts", "nuts_sampler_kwargs"])
def test_the_default_is_added_and_the_arguments_are_left_alone(fit, sampler, place):
    options = {place: {"max_treedepth": 3}, "compile_kwargs": {}}
    found = received(fit, sampler, **options)
    assert options == {place: {"max_treedepth": 3}, "compile_kwargs": {}}
    assert found == (0.9, 3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"target_accept": 0.95, "nuts_sampler_kwargs": OPTIONS}, ValueError, "0.99 and as 0.95"),
        ({"max_treedepth": 5, "nuts": OPTIONS}, ValueError, "`max_treedepth` was given twice"),
        ({"nuts": 0.99}, TypeError, "`nuts` must be a dict"),
    ],
)
def test_options_that_cannot_be_followed_are_refused(fit, options, error, message):
    with pytest.raises(error, match=message):
        mv.sample(fit, **SHORT, **deepcopy(options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "any"}, "takes no `step`"),
        ({"model": "mine"}, "`model` must be a pymc.Model"),
        ({"lags": 1}, "takes no `lags`. Give it to `fit`"),
        ({"target_acept": 0.99}, "no option `target_acept`. Did you mean 'target_accept'"),
        ({"target_acept": 0.99, "init": "adapt_diag"}, "no option `target_acept`"),
        ({"nuts": {"depth": 3}, "nuts_sampler": "pymc"}, "no option `depth`"),
        ({"depth": 3, "init": "adapt_diag"}, "no option `depth`"),
    ],
)
def test_what_cannot_be_used_is_refused_before_any_work(fit, monkeypatch, options, message):
    monkeypatch.delattr(pm, "sample")
    with pytest.raises(TypeError, match=message):
        mv.sample(fit, **SHORT, **options)
