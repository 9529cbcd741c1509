"""The release, the digest of its source, and what differs between ArviZ 0.23 and ArviZ 1."""

import hashlib
from pathlib import Path
from typing import Any

import xarray as xr

VERSION = "0.1.0"


def source_digest(*patterns: str) -> str:
    """Return a short hash of the package's files that match these glob `patterns`."""
    paths = {path for pattern in patterns for path in Path(__file__).parents[1].glob(pattern)}
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:8]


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
