"""A pytest plugin for a copy of the package that lacks a part. It skips the tests that use that.

A test uses the part if it asks the package for it, by an argument, a Dataset or a file. A test that
fails is also taken to use it if its own source names it.
"""

import inspect
import os
import re
import sys
from functools import wraps

import numpy as np
import pytest

import pm_mvhmm.plots  # noqa: F401 (Every importer of a guarded function must be loaded.)
from pm_mvhmm.bayes import MatrixNormalHMM
from pm_mvhmm.model import datasets, design
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.results.files import netcdf
from pm_mvhmm.support import arguments
from tests.parts.removable import PARTS

NAME = os.environ["PART_REMOVED"]
PART = PARTS[NAME]


def skip_if(is_used):
    if is_used:
        pytest.skip(f"it uses {NAME}", allow_module_level=True)


def guard(function, before=None, after=None):
    @wraps(function)
    def guarded(*args, **kwargs):
        skip_if(before and before(*args, **kwargs))
        result = function(*args, **kwargs)
        skip_if(after and after(result))
        return result

    for name, module in list(sys.modules.items()):
        if name.startswith("pm_mvhmm") and vars(module).get(function.__name__) is function:
            setattr(module, function.__name__, guarded)


def is_asked_for(y, sizes, several=None, **given):
    return any(repr(given[name]) not in ("None", "0", "[0]", "[]", "{}") for name in PART.arguments)


def is_saved(arrays):
    if PART.emission:
        return PART.emission in netcdf.texts(arrays["emission"])
    return any(name in arrays for name in PART.variables)


def is_the_emission(value, name, choices):
    return name == "emission" and np.array_equal(value, PART.emission)


guard(design.specify, before=is_asked_for)
guard(datasets.in_standard_order, after=lambda params: any(n in params for n in PART.variables))
guard(arguments.one_of, before=is_the_emission)
guard(netcdf.read, after=is_saved)
dist, family = inspect.getattr_static(MatrixNormalHMM, "dist").__func__, Model.family.fget


@wraps(dist)
def guarded_dist(*args, **kwargs):
    skip_if(any(kwargs.get(name) is not None for name in PART.variables))
    return dist(*args, **kwargs)


def guarded_family(model):
    skip_if(model.emission == PART.emission)
    return family(model)


MatrixNormalHMM.dist, Model.family = classmethod(guarded_dist), property(guarded_family)


def source_of(function):
    """Return a test's source, with any script that it takes from a constant."""
    constants = (function.__globals__.get(name) for name in function.__code__.co_names)
    return inspect.getsource(function) + "".join(x for x in constants if isinstance(x, str))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    modules = (path.removesuffix(".py").replace("/", ".") for path in PART.files)
    if report.failed and any(
        f"named 'pm_mvhmm.{name}'" in str(report.longrepr) for name in modules
    ):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, f"it imports {NAME}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and re.search(PART.words, item.name + source_of(item.function)):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, f"it names {NAME}")
    return report
