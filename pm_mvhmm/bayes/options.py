"""The options that users give `sample`, turned into the arguments of ``pm.sample``."""

import inspect
from collections.abc import Mapping
from difflib import get_close_matches
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.hmc.nuts import NUTS
from pytensor.compile.mode import get_mode
from pytensor.link.jax import JAXLinker
from pytensor.link.numba import NumbaLinker

from pm_mvhmm.fitting import fit
from pm_mvhmm.support.messages import suggest

_IS_PYMC_5 = pm.__version__.startswith("5.")
_TARGET_ACCEPT = 0.9
_MISSPELT = 0.88  # the likeness to a known name at which another is taken for a slip

_PARAMETERS = inspect.signature(pm.sample).parameters
_ARGUMENTS = {*_PARAMETERS, "start"}  # PyMC 5 still takes this older name of `initvals`.
_PYMC_OPTIONS = [name for step in (NUTS, BaseHMC) for name in inspect.signature(step).parameters]
# What the other samplers call PyMC's `max_treedepth`.
_TREE_DEPTHS = {"nutpie": "maxdepth", "numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}
_IGNORE_THE_VARIABLES = {
    *("draws", "tune", "chains", "cores", "blas_cores", "mp_ctx", "random_seed", "nuts_sampler"),
    *("progressbar", "progressbar_theme", "quiet", "discard_tuned_samples", "return_inferencedata"),
    *("target_accept", "max_treedepth", "maxdepth"),
}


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
    _refuse_unusable(arguments, options, sampler)
    return _with_options(arguments, options)


def _refuse_unusable(arguments: dict[str, Any], options: dict[str, Any], sampler: Any) -> None:
    """Refuse what PyMC would ignore, or would only stumble on once it has compiled the model."""
    if arguments.get("step") is not None:
        raise TypeError(
            "`sample` takes no `step`, since it samples by NUTS. Give `step` to pm.sample, with a "
            "model from `build_model` or `add_hmm`, and then `relabel` the draws."
        )
    is_pymc = sampler == "pymc" or (sampler is None and not _leaves_it_to_nutpie(arguments))
    known = [*_PYMC_OPTIONS, *_ARGUMENTS]
    for name in (name for name in options if name not in (*known, _TREE_DEPTHS.get(sampler))):
        if name in inspect.signature(fit).parameters:
            raise TypeError(f"`sample` takes no `{name}`. Give it to `fit`, and sample that fit.")
        # The other samplers have options of their own, and refuse the rest themselves.
        if is_pymc or get_close_matches(name, known, cutoff=_MISSPELT):
            raise TypeError(f"The sampler has no option `{name}`.{suggest(name, known)}")


def _leaves_it_to_nutpie(arguments: dict[str, Any]) -> bool:
    """Whether PyMC 6 may choose nutpie, given these arguments."""
    return (
        find_spec("nutpie") is not None
        and all(arguments.get(name) is None for name in ("callback", "trace"))
        and arguments.get("init", "auto") == "auto"
        and arguments.get("backend") != "c"
        and isinstance(arguments.get("initvals"), dict | None)
    )


def ignore_the_variables(arguments: dict[str, Any]) -> bool:
    """Whether these `sampling_arguments` mean the same for any coordinates, and need no JAX."""
    options = _pop_options(given := dict(arguments))
    backend = given.pop("backend", None) or options.pop("backend", None)
    mode = (compiling := dict(given.pop("compile_kwargs", None) or {})).pop("mode", None)
    return (
        {*given, *options, *compiling} <= _IGNORE_THE_VARIABLES
        and given.get("nuts_sampler") in (None, "pymc", "nutpie")
        and backend in (None, "numba", "c")
        and not isinstance(get_mode(mode).linker, JAXLinker)
    )


def without_jitter(arguments: dict[str, Any], is_discrete: bool) -> dict[str, Any]:
    """Tell the sampler of these `sampling_arguments` to start just where the model says.

    PyMC 5 has no way to tell nutpie. A model that `is_discrete` in part is never jittered.
    """
    sampler = arguments.get("nuts_sampler", _PARAMETERS["nuts_sampler"].default)
    if sampler is None:
        sampler = "nutpie" if _leaves_it_to_nutpie(arguments) and not is_discrete else "pymc"
        if not isinstance(_linker(arguments), NumbaLinker | JAXLinker):
            sampler = "pymc"
    if sampler == "pymc":
        return {"init": "adapt_diag"} | arguments
    if sampler != "nutpie":
        place = "nuts_sampler_kwargs" if _IS_PYMC_5 else "nuts"
        return arguments | {place: {"jitter": False} | arguments[place]}
    if _IS_PYMC_5:
        return arguments
    compiling: dict[str, Any] = {"jitter_rvs": set()} | (arguments.get("compile_kwargs") or {})
    return arguments | {"compile_kwargs": compiling}


def _linker(arguments: dict[str, Any]) -> Any:
    """Return that of the backend which these arguments choose in PyMC 6."""
    mode = (arguments.get("compile_kwargs") or {}).get("mode")
    backend = arguments.get("backend")
    return get_mode("CVM" if backend == "c" else backend or mode).linker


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


def _with_options(arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Add a sampler's `options` to the `arguments` of ``pm.sample``, where PyMC will read them.

    PyMC 6 reads them all from `nuts`. PyMC 5 has a place for each sampler, and ignores the others.
    """
    if not _IS_PYMC_5:
        return arguments | {"nuts": options}
    arguments, options = dict(arguments), dict(options)
    sampler, backend = arguments.get("nuts_sampler", "pymc"), arguments.pop("backend", None)
    if sampler == "pymc":
        return _with_backend(arguments, backend) | {"nuts": options}
    arguments["target_accept"] = options.pop("target_accept")
    if sampler == "nutpie":
        options = {"backend": backend or "numba", "cores": arguments.get("cores")} | options
    elif sampler in ("numpyro", "blackjax"):
        from pymc.sampling.jax import sample_jax_nuts

        named = inspect.signature(sample_jax_nuts).parameters
        of_kernel = {name: options.pop(name) for name in list(options) if name not in named}
        options["nuts_kwargs"] = (options.get("nuts_kwargs") or {}) | of_kernel
    return arguments | {"nuts_sampler_kwargs": options}


def _with_backend(arguments: dict[str, Any], backend: str | None) -> dict[str, Any]:
    """Do for PyMC 5's own NUTS what PyMC 6 does with the argument `backend`."""
    compiling = dict(arguments.get("compile_kwargs") or {})
    if backend is not None:
        if "mode" in compiling:
            raise ValueError("Give either `backend` or the `mode` of `compile_kwargs`, not both.")
        compiling["mode"] = get_mode("CVM" if backend == "c" else backend)
    is_jax = isinstance(get_mode(compiling.get("mode")).linker, JAXLinker)
    if is_jax and arguments.get("mp_ctx") is None:
        arguments = arguments | {"mp_ctx": "spawn"}  # JAX can deadlock in a forked process.
    return arguments | {"compile_kwargs": compiling}
