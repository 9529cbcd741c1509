"""How a bootstrap's draws were made. Their attributes keep it, for the sake of their intervals."""

from collections.abc import Mapping
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.panel.dims import UNIT
from pm_mvhmm.panel.groups import unit_groups
from pm_mvhmm.results.shocks.process import Shock

UNITS: Final = "units"
PARAMETRIC: Final = "parametric"

_KIND: Final = "bootstrap"  # the attribute that tells these draws from a posterior's
_SHOCKS: Final = ("value_shock", "move_shock")


class ShockSize(NamedTuple):
    """As in `Shock`. By default there is none."""

    ratio: float = 0.0
    df: float = 1.0


class Scheme(NamedTuple):
    """What was resampled, and which common shocks were drawn afresh."""

    kind: str  # empty for a posterior
    cluster: str | None = None
    value_shock: ShockSize = ShockSize()
    move_shock: ShockSize = ShockSize()

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "Scheme":
        """Invert `attrs`."""
        shocks = (
            ShockSize(float(attrs.get(f"{name}_ratio", 0)), float(attrs.get(f"{name}_df", 1)))
            for name in _SHOCKS
        )
        return cls(attrs.get(_KIND, ""), attrs.get("cluster"), *shocks)

    def attrs(self) -> dict[str, Any]:
        """Return it as attributes."""
        attrs: dict[str, Any] = {_KIND: self.kind}
        if self.cluster is not None:
            attrs["cluster"] = self.cluster
        for name, shock in zip(_SHOCKS, (self.value_shock, self.move_shock), strict=True):
            if shock.ratio:
                attrs |= {f"{name}_ratio": shock.ratio, f"{name}_df": shock.df}
        return attrs

    def with_shocks(self, *shocks: Shock | None) -> "Scheme":
        """Record those that were found in the values, and in the moves."""
        sizes = (ShockSize(each.ratio, each.df) if each else ShockSize() for each in shocks)
        return Scheme(self.kind, self.cluster, *sizes)

    @property
    def noun(self) -> str:
        """What messages call the thing that is resampled."""
        return UNIT if self.cluster is None else "cluster"


def clusters_of(y: xr.DataArray, cluster: str | None) -> np.ndarray:
    """Return the number of each unit's cluster, (unit,). Without `cluster`, each is its own."""
    return np.arange(len(y)) if cluster is None else unit_groups(y, cluster, "cluster")[0]
