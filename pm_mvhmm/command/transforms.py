"""The scales on which a file's values can be fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit


class Transform(NamedTuple):
    """A function, its inverse, the open interval on which it is finite, and names for both scales.

    In a name, ``{}`` stands for that of the values.
    """

    forward: Callable
    inverse: Callable | None
    domain: tuple[float, float]
    fitted_name: str
    own_name: str


TRANSFORMS = {
    "logit": Transform(
        lambda percent: logit(percent / 100),
        lambda x: 100 * expit(x),
        (0, 100),
        "logit {}",
        "{} (%)",
    ),
    "log": Transform(np.log, np.exp, (0, np.inf), "log {}", "{}"),
    "none": Transform(lambda values: values, None, (-np.inf, np.inf), "{}", "{}"),
}
