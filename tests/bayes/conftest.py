import pytensor
import pytest


@pytest.fixture(autouse=True, scope="module")
def _without_compiling():
    """Run graphs in Python, unless a test names a backend: compiling would take many minutes."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
