"""The release, and what differs between ArviZ 0.23 and ArviZ 1."""

from typing import Any

import xarray as xr

VERSION = "0.1.0"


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
