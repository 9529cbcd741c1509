"""Checks of the plain arguments that several public functions share."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)


def probability(value: Any, name: str) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"`{name}` must be a probability between 0 and 1, not {value!r}.")
    return float(value)


def as_seed(random_seed: Any) -> int | None:
    """Return a `random_seed` as a number that can be kept and sent. A generator draws one."""
    if isinstance(
        random_seed, np.random.Generator | np.random.RandomState | np.random.SeedSequence
    ):
        random_seed = np.random.default_rng(random_seed).integers(2**32)
    return None if random_seed is None else whole_number(random_seed, "random_seed", least=0)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value`, if it is among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, not {value!r}.")
    return value
