"""From the scale that was fitted to the data's own units, by a function of the user's."""

from collections.abc import Callable
from typing import Any, Final, TypeAlias

import numpy as np

Transform: TypeAlias = Callable[[np.ndarray], Any] | None

_ROUNDING: Final = 1e-6  # as a share of the largest value. It accepts float32.


def value_label(label: Any, default: str) -> str:
    """Return the text of the value axis."""
    if not (label is None or isinstance(label, str)):
        raise TypeError(f"`label` must be text, such as 'Per cent', not {label!r}.")
    return default if label is None else label


def transformed(transform: Transform, values: np.ndarray) -> np.ndarray:
    """Apply `transform` to the `values` that are not missing.

    It must be monotone, since only then are quantiles still quantiles afterwards. A decreasing one
    swaps the ends of an interval.
    """
    if transform is None:
        return values
    is_seen = ~np.isnan(values)
    before = values[is_seen]
    after = _applied(transform, before)
    if (is_bad := ~np.isfinite(after)).any():
        raise ValueError(
            f"`transform` gives {after[is_bad][0]} at {before[is_bad][0]:g}. It takes values on "
            "the scale that was fitted, so for a panel of logarithms it is np.exp."
        )
    steps, slack = np.diff(after[before.argsort()]), _ROUNDING * abs(after).max(initial=0)
    if (steps > slack).any() and (steps < -slack).any():
        raise ValueError(
            f"`transform` both rises and falls between {before.min():g} and {before.max():g}. It "
            "must be monotone, or medians and intervals would lose their meaning."
        )
    result = np.full(values.shape, np.nan)
    result[is_seen] = after
    return result


def _applied(transform: Any, values: np.ndarray) -> np.ndarray:
    if not callable(transform):
        raise TypeError(f"`transform` must be a function, such as np.exp, not {transform!r}.")
    try:
        with np.errstate(all="ignore"):  # The caller reports what is not finite.
            result = np.ma.asarray(transform(values.copy()))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "`transform` must take a NumPy array and work on each element, as np.exp does. On one "
            f"of shape {values.shape} it raised: {error}"
        ) from error
    if result.shape != values.shape or result.dtype.kind not in "fiu":
        raise ValueError(
            f"`transform` must return a real number for each value, but for the shape "
            f"{values.shape} it returned {result.dtype} of shape {result.shape}."
        )
    return np.ma.filled(result.astype(float), np.nan)
