"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

from typing import Any

import xarray as xr


def arviz_container(tree: xr.DataTree) -> Any:
    """Return `tree` as the installed ArviZ takes it. Before version 1 it refuses a DataTree."""
    import arviz as az

    if not az.__version__.startswith("0."):
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return az.InferenceData(attrs=dict(tree.attrs), **groups)
