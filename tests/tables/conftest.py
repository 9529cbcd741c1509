import warnings

import pytest


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    """Whether a table is read in silence is part of the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield
