"""Every Python block of the README and the manual runs: a page's in order, in an empty folder."""

import doctest
import re
import shutil
import subprocess
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from matplotlib import pyplot as plt

import pm_mvhmm as mv
from tests.models import SHARED_DATA

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.stem: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(path.read_text(encoding="utf-8")))
}


@pytest.fixture(autouse=True)
def reader(monkeypatch, tmp_path):
    """Work in an empty folder, without a screen, and with short chains that compile nothing."""
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    sample = pm.sample
    short = {"draws": 30, "tune": 10, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    short |= {"max_treedepth": 2, "early_max_treedepth": 2}
    monkeypatch.setattr(pm, "sample", wraps(sample)(lambda **given: sample(**given | short)))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs(page):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(PAGES[page], 1):
        exec(compile(block, f"<{page}, block {number}>", "exec"), namespace)
    assert namespace["mv"] is mv


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="other people's data")
def test_ten_lines_go_from_a_stata_file_to_a_checked_fit_a_table_and_a_figure():
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    (block,) = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    Path("us_crime.dta").symlink_to(SHARED_DATA / "raw" / "us_crime.dta")
    exec(block, namespace := {})
    assert len(list(filter(None, block.splitlines()))) == 10
    passed = namespace["fit"].check()["passed"]
    assert (namespace["fit"].lags, passed.index[~passed].tolist()) == (
        2,
        ["memory", "independence", "unit_differences"],
    )
    assert list(pd.read_csv("estimates.csv")) == ["parameter", "estimate", "se", "lower", "upper"]
    assert Path("ohio.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_r_block_writes_a_table_that_is_read_back_as_the_array():
    page = (ROOT / "docs" / "from-r.md").read_text(encoding="utf-8")
    (block,) = re.findall(r"^```r\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    subprocess.run(["Rscript", "-"], input=block, text=True, check=True)
    in_r = np.arange(1, 3001).reshape((2, 3, 50, 10), order="F")
    np.testing.assert_array_equal(mv.read_panel("panel.csv"), in_r.transpose(2, 3, 0, 1))


@pytest.mark.parametrize("name", ["fit", "select", "Prior", "bootstrap"])
def test_a_docstrings_example_prints_what_it_shows(name):
    (examples,) = doctest.DocTestFinder(recurse=False).find(getattr(mv, name))
    results = doctest.DocTestRunner().run(examples)
    assert (results.failed, results.attempted > 0) == (0, True)
