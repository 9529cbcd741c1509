import warnings

import pytest


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    """Advice has not worked if it only leads to another warning."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield
