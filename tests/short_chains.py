"""What a test needs to run NUTS in a second: a short chain, and no compiler."""

import pytensor
import pytest

SHORT = {"draws": 20, "tune": 10, "chains": 1, "nuts_sampler": "pymc", "progressbar": False}
SHORT |= {"max_treedepth": 2, "early_max_treedepth": 2, "compute_convergence_checks": False}


@pytest.fixture(autouse=True, scope="module")
def without_compiling():
    """Run graphs in Python, in each module that imports this."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
