"""One small selection, and its result on one thread, which every other way must repeat."""

from concurrent.futures import (
    Executor,
    Future,
)
from functools import cache

import pandas as pd
import xarray as xr

import pm_mvhmm as mv
from tests.models import random_panel

Y = random_panel(spread=0.8)


def select(y=Y, n_states=(1, 2, 3), **options):
    return mv.select(y, n_states, "??[IE]-EE", **{"random_seed": 3, "progressbar": False} | options)


@cache
def on_one_thread():
    return select(n_jobs=1)


def assert_same(selection):
    pd.testing.assert_frame_equal(selection.table, on_one_thread().table, check_exact=True)
    xr.testing.assert_identical(selection.best.params, on_one_thread().best.params)


class Inline(Executor):
    """Runs each call at once, after `before`, which is given the call's number and arguments."""

    def __init__(self, before=lambda number, args: args):
        self.before, self.n_calls = before, 0

    def submit(self, function, /, *args):
        self.n_calls += 1
        future = Future()
        future.set_result(function(*self.before(self.n_calls, args)))
        return future
