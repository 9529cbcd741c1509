import datetime as dt
import errno
import io
import os
import sys
import uuid
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pm_mvhmm import STRUCTURES, Prior
from pm_mvhmm.panel.chronology import mark_checked
from pm_mvhmm.results import Fit, Selection, load
from tests.failures import failing
from tests.models import DATA, EMISSIONS, random_panel, random_params
from tests.oracles import scipy_log_likelihood
from tests.results.known import (
    SETTINGS,
    estimate_at,
    failure,
    fit_at,
    labelled_fit,
    mixed_selection,
    true_fit,
)

ATTRIBUTES = (
    "n_states", "structure", "emission", "log_likelihood", "n_parameters", "bic", "aic", "icl",
    "n_iter", "status", "reason", "n_starts", "n_starts_at_best", "prior", "search", "tol",
    "max_iter", "random_seed",
)  # fmt: skip

LABELS = {
    "accents": ["Forlì", "北京", "NA"],
    "awkward text": pd.Index(["", " a\0 ", '"\\\n'], dtype=object),
    "codes": pd.Index(["001", "002", "1e3"], dtype="string"),
    "bytes": np.array([b"a", b"b", b"\xff"]),
    "small integers": np.array([1, 2, 3], dtype=np.int8),
    "large integers": np.array([1, 2**63, 2**64 - 1], dtype=np.uint64),
    "floats": np.array([0.1, 0.2, np.inf], dtype=np.float32),
    "nullable": pd.Index([1, 2, 3], dtype="Int64"),
    "dates": pd.date_range("2004-01-31", periods=3, freq="ME"),
    "old dates": np.array(["1500-01-01", "1600-01-01", "2500-01-01"], dtype="M8[s]"),
    "nanoseconds": pd.to_datetime([1, 2, 10**18 + 1]),
    "zoned": pd.date_range("2021-10-31 01:00", periods=3, freq="h", tz="Europe/Rome"),
    "offset": pd.to_datetime([f"2020-01-0{day}T00:00+05:30" for day in (1, 2, 3)]),
    "durations": pd.to_timedelta([1, 2, 4], unit="D"),
    "quarters": pd.period_range("2003Q4", periods=3, freq="Q-MAR"),
    "intervals": pd.interval_range(15, 45, 3, closed="left"),
    "categories": pd.CategoricalIndex(list("cab"), list("cabd"), ordered=True),
    "mixed": pd.Index([1, "1", 2.5], dtype=object),
    "objects": pd.Index([dt.date(2004, 1, 1), Decimal("1.10"), uuid.UUID(int=5)]),
    "clocks": pd.Index([dt.time(9), dt.datetime(2004, 1, 1, 9), dt.timedelta(1)], dtype=object),
    "tuples": pd.Index([("IT", 1), ("IT", 2), None], tupleize_cols=False),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat.nc"


def reloaded(result, path):
    result.save(path)
    return load(str(path))


def assert_same_fit(found, expected):
    assert isinstance(found, Fit)
    xr.testing.assert_identical(found.y, expected.y)
    xr.testing.assert_identical(found.params, expected.params)
    assert_array_equal(found.trace, expected.trace)
    for name in ATTRIBUTES:
        assert getattr(found, name) == getattr(expected, name), name


@pytest.mark.parametrize("emission", EMISSIONS)
def test_a_fit_loads_back_equal(emission, path):
    fit = labelled_fit(missing=0.2, emission=emission)
    loaded = reloaded(fit, path)
    assert_same_fit(loaded, fit)
    xr.testing.assert_identical(loaded.forecast(2), fit.forecast(2))


@pytest.mark.parametrize("kind", LABELS)
def test_labels_load_back_equal(kind, path):
    known = true_fit(n_units=3, n_times=3)
    y = known.y.assign_coords(dict.fromkeys(["unit", "time", "col"], LABELS[kind]))
    fit = fit_at(known.params, mark_checked(y))  # A file may hold times that `fit` would refuse.
    loaded = reloaded(fit, path)
    assert_same_fit(loaded, fit)
    found, expected = loaded.y.get_index("time"), fit.y.get_index("time")
    pd.testing.assert_index_equal(found, expected)
    assert list(map(type, found)) == list(map(type, expected))
    assert getattr(found, "freq", None) == getattr(expected, "freq", None)
    xr.testing.assert_identical(loaded.impute(fit.y), fit.impute())
    assert len(loaded.to_dataframe()) == 9


def test_other_coordinates_and_attributes_are_kept(path):
    known = true_fit(n_units=2, n_times=3)
    y = known.y.assign_coords(
        country=("unit", ["IT", "FR"]),
        number=("unit", [1, 2]),
        region=("unit", pd.Categorical(["north", "south"])),
        quarter=("time", pd.period_range("2004Q1", periods=3, freq="Q")),
        weight=(("unit", "time"), [[1, 2, np.nan], [4, 5, 6]], {"units": "‰"}),
        downloaded=np.datetime64("2020-05-01"),
    ).set_index(unit=["country", "number"])
    y = y.rename("rate / %").assign_attrs(source={"tables": ["a", "\udc80"], 3: None}, logit=True)
    fit = fit_at(known.params, y)
    assert_same_fit(reloaded(fit, path), fit)


def test_an_unknown_kind_of_label_is_kept_as_text_with_a_warning(path):
    known = true_fit(n_units=2)
    fit = fit_at(known.params, known.y.assign_coords(unit=[Fraction(1, 2), Fraction(1, 3)]))
    with pytest.warns(UserWarning, match="Fraction are saved as text"):
        assert reloaded(fit, path).y["unit"].values.tolist() == ["1/2", "1/3"]


@pytest.mark.parametrize("seed", [None, 0, np.int64(5), 2**128 + 1, 10**5000], ids=range(5))
def test_seeds_of_any_size_are_kept(seed, path):
    fit = fit_at(random_params(), random_panel(), replace(SETTINGS, random_seed=seed))
    assert reloaded(fit, path).random_seed == seed


@pytest.mark.parametrize("mean", [None, 1.5, np.arange(6.0).reshape(2, 3), "labelled"])
def test_a_prior_is_kept(mean, path):
    known = labelled_fit()
    if isinstance(mean, str):
        mean = known.y.mean(["unit", "time"]).isel(row=[1, 0])
    prior = Prior(stickiness=3, volume_scale=1 / 3, mean=mean)
    loaded = reloaded(fit_at(known.params, known.y, replace(SETTINGS, prior=prior)), path)
    assert loaded.prior == prior
    if isinstance(mean, xr.DataArray):
        xr.testing.assert_identical(loaded.prior.mean, mean)


def test_a_selection_loads_back_equal(path):
    selection = mixed_selection()
    loaded = reloaded(selection, path)
    pd.testing.assert_frame_equal(loaded.table, selection.table, check_exact=True)
    for model in selection.table.iloc[:4, :3].itertuples(index=False):
        assert_same_fit(loaded.get(*model), selection.get(*model))


def test_a_selection_of_failures_loads_back(path):
    selection = Selection(random_panel(), [failure(3, "EII-II", "No.")], SETTINGS, "aic")
    loaded = reloaded(selection, path)
    pd.testing.assert_frame_equal(loaded.table, selection.table)
    assert loaded.criterion == "aic"


def test_980_models_take_no_more_variables_than_one(path):
    seeds = [estimate_at(random_params(k, n_states=k)) for k in range(1, 11)]
    estimates = [replace(e, model=e.model._replace(structure=s)) for e in seeds for s in STRUCTURES]
    selection = Selection(random_panel(), estimates, SETTINGS, "bic")
    assert_same_fit(reloaded(selection, path).get(7, "VEV-EE"), selection.get(7, "VEV-EE"))
    with h5netcdf.File(path) as file:
        many = set(file.variables)
    selection.best.save(path)
    with h5netcdf.File(path) as file:
        assert set(file.variables) == many


def test_xarray_alone_can_read_a_file(path):
    fit = labelled_fit()
    fit.save(path)
    dataset = xr.load_dataset(path, engine="h5netcdf")
    xr.testing.assert_equal(dataset["y"], fit.y)
    assert_array_equal(dataset["mean"], fit.params["mean"])
    assert dataset["structure"].item() == "VVV-VV"
    assert dataset.attrs["format_version"] == 5


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_save_that_fails_midway_leaves_the_earlier_file(step, error, path, monkeypatch):
    def fail(*_):
        raise error

    true_fit(0).save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        true_fit(1).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_again_keeps_permissions_and_links(path):
    true_fit(0).save(path)
    path.chmod(0o600)
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    true_fit(1).save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_same_fit(load(path), true_fit(1))


@pytest.mark.parametrize(
    ("step", "number"),
    [
        ("chmod", errno.EPERM),
        ("chmod", errno.ENOTSUP),
        ("fsync", errno.EINVAL),
        ("fsync", errno.ENOTSUP),
        ("unlink", errno.EACCES),
    ],
)
def test_a_share_that_refuses_a_side_step_still_saves_privately(step, number, path, monkeypatch):
    true_fit(0).save(path)
    path.chmod(0o600)
    monkeypatch.setattr(os, step, failing(number))
    assert_same_fit(reloaded(true_fit(1), path), true_fit(1))
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(path.parent.iterdir()) == [path]


def test_saving_again_keeps_permissions_that_a_new_file_would_lack(path):
    true_fit(0).save(path)
    path.chmod(0o666)
    true_fit(1).save(path)
    assert path.stat().st_mode & 0o777 == 0o666


def test_a_failure_to_tidy_up_does_not_hide_why_a_save_failed(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    monkeypatch.setattr(os, "unlink", failing(errno.EROFS))
    with pytest.raises(OSError, match=r"Nothing was saved: Input/output error.*résultat"):
        true_fit().save(path)


@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO, errno.ESTALE, errno.ENOMEM])
def test_a_read_that_fails_is_not_called_damage(number, path, monkeypatch):
    class Failing(io.FileIO):
        readinto = failing(number)

    true_fit().save(path)
    monkeypatch.setattr(Path, "open", lambda self, _: Failing(self))
    with pytest.raises(OSError, match="résultat") as caught:
        load(path)
    assert caught.value.errno == number


@pytest.mark.parametrize("error", [MemoryError, PermissionError, TimeoutError, DeprecationWarning])
def test_other_errors_are_not_called_damage(error, path, monkeypatch):
    def fail(*_, **__):
        raise error("The real cause")

    true_fit().save(path)
    monkeypatch.setattr(h5netcdf, "File", fail)
    with pytest.raises(error, match="The real cause"):
        load(path)


def test_a_broken_installation_is_not_called_damage(path, monkeypatch):
    true_fit().save(path)
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    with pytest.raises(ImportError, match="h5netcdf"):
        load(path)


def test_a_wrong_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent"):
        true_fit().save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="Add a file name"):
        true_fit().save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        load(tmp_path / "absent.nc")


def write_plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["y"] = np.zeros(3)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("unit,time\n"),
        lambda path: pd.to_pickle(true_fit(), path),
        lambda path: random_panel().to_netcdf(path, engine="h5netcdf"),
        lambda path: random_panel().to_netcdf(path, engine="scipy"),
        write_plain_hdf5,
    ],
)
def test_a_foreign_file_is_refused(write, path):
    write(path)
    with pytest.raises(ValueError, match=r"résultat\.nc is not a file that `Fit\.save`"):
        load(path)


@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.5, 0.999])
def test_a_cut_off_file_is_refused(share, path):
    true_fit().save(path)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="cut off or damaged"):
        load(path)


def test_one_wrong_bit_in_a_number_is_noticed(path):
    fit = true_fit()
    fit.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(fit.params["mean"].values.tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    true_fit().save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 6
    with pytest.raises(ValueError, match=r"format version 6.*Upgrade"):
        load(path)


def test_files_of_format_1_still_open():
    fit, selection = load(DATA / "format_1_fit.nc"), load(DATA / "format_1_selection.nc")
    assert (fit.n_states, fit.structure, fit.emission) == (2, "VEV-EE", "t")
    assert (fit.prior, fit.random_seed) == (Prior(stickiness=2), 2**70)
    assert fit.y.get_index("time")[0] == pd.Period("2004Q1")
    assert fit.y["unit"][0] == "Forlì 0"
    assert (len(selection.table), selection.criterion) == (8, "icl")
    for each in (fit, selection.best):
        assert_allclose(scipy_log_likelihood(each.y, each.params).sum(), each.log_likelihood)
