"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import inspect
from typing import Any

import xarray as xr


def arviz_container(tree: xr.DataTree) -> Any:
    """Return `tree` as the installed ArviZ takes it. Before version 1 it refuses a DataTree."""
    import arviz as az

    if not az.__version__.startswith("0."):
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return az.InferenceData(attrs=dict(tree.attrs), **groups)


def arviz_groups(container: Any) -> dict[str, xr.Dataset]:
    """Return the groups of a DataTree or of an InferenceData, by name."""
    if isinstance(container, xr.DataTree):
        return {name: group.to_dataset() for name, group in container.children.items()}
    return {name: container[name] for name in container.groups()}


def sampler_arguments(arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Add a sampler's `options` to the `arguments` of ``pm.sample``, where PyMC will read them.

    PyMC 6 reads them all from `nuts`. PyMC 5 has a place for each sampler, and ignores the others.
    """
    import pymc as pm

    if not pm.__version__.startswith("5."):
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
    from pytensor.compile.mode import get_mode
    from pytensor.link.jax import JAXLinker

    compiling = dict(arguments.get("compile_kwargs") or {})
    if backend is not None:
        if "mode" in compiling:
            raise ValueError("Give either `backend` or the `mode` of `compile_kwargs`, not both.")
        compiling["mode"] = get_mode("CVM" if backend == "c" else backend)
    is_jax = isinstance(get_mode(compiling.get("mode")).linker, JAXLinker)
    if is_jax and arguments.get("mp_ctx") is None:
        arguments = arguments | {"mp_ctx": "spawn"}  # JAX can deadlock in a forked process.
    return arguments | {"compile_kwargs": compiling}


class PullbackMixin:
    """Gives an Op that defines `pullback` its gradient in PyTensor 2, which calls it `L_op`."""

    pullback: Any

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Return the gradients with respect to the inputs."""
        return self.pullback(inputs, outputs, cotangents)
