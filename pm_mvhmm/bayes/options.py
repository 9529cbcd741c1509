"""The options that users give `sample`, turned into the arguments of ``pm.sample``."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.sampling import sample
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.hmc.nuts import NUTS

from pm_mvhmm.compat import sampler_arguments
from pm_mvhmm.messages import show_some, suggest, warn

_TARGET_ACCEPT = 0.9

_PARAMETERS = inspect.signature(sample).parameters
_ARGUMENTS = {*_PARAMETERS, "start"}  # PyMC 5 still takes this older name of `initvals`.
_PYMC_OPTIONS = [name for step in (NUTS, BaseHMC) for name in inspect.signature(step).parameters]
# What the other samplers call PyMC's `max_treedepth`.
_TREE_DEPTHS = {"nutpie": "maxdepth", "numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}


def sampling_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Return arguments that bring each option to the sampler, however it was given."""
    # PyMC writes into some of the dicts that it gets.
    arguments = {name: dict(v) if isinstance(v, dict) else v for name, v in given.items()}
    options = _pop_options(arguments)
    options.setdefault("target_accept", _TARGET_ACCEPT)
    if "backend" in options:
        _add(arguments, "backend", options.pop("backend"))
    sampler = arguments.get("nuts_sampler", _PARAMETERS["nuts_sampler"].default)
    if sampler in _TREE_DEPTHS and "max_treedepth" in options:
        _add(options, _TREE_DEPTHS[sampler], options.pop("max_treedepth"))
    # The other samplers raise an error for an option that they do not know.
    if sampler == "pymc" and (unknown := [name for name in options if name not in _PYMC_OPTIONS]):
        warn(f"PyMC's NUTS ignores {show_some(unknown)}.{suggest(unknown[0], _PYMC_OPTIONS)}")
    return sampler_arguments(arguments, options)


def _pop_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take out of `arguments` what ``pm.sample`` only passes on, and gather it in one dict."""
    options: dict[str, Any] = {}
    for place in ("nuts", "nuts_sampler_kwargs"):
        group = arguments.pop(place, None)
        if not isinstance(group, Mapping | None):
            raise TypeError(f"`{place}` must be a dict of the sampler's options, not {group!r}.")
        for name, value in (group or {}).items():
            _add(options, name, value)
    for name in [name for name in arguments if name not in _ARGUMENTS]:
        _add(options, name, arguments.pop(name))
    return options


def _add(options: dict[str, Any], name: str, value: Any) -> None:
    first = options.setdefault(name, value)
    if not (first is value or np.array_equal(first, value)):
        raise ValueError(f"`{name}` was given twice, as {first!r} and as {value!r}. Give it once.")
