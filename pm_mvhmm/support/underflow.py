"""Probabilities that round to 0 are harmless, whatever a user has asked NumPy to raise."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def ignores_underflow(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` with NumPy's default for underflow, and the user's for other errors."""

    # As a decorator, np.errstate would be the caller that our warnings point at.
    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with np.errstate(under="ignore"):
            return function(*args, **kwargs)

    return wrapper
