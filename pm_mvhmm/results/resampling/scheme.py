"""How a bootstrap's draws were made. Their attributes keep it, for the sake of their intervals."""

from collections.abc import Mapping
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.panel.dims import UNIT
from pm_mvhmm.panel.groups import unit_groups
from pm_mvhmm.results.shocks.moves import MoveShock
from pm_mvhmm.results.shocks.process import Shock
from pm_mvhmm.results.shocks.values import ValueShock

UNITS: Final = "units"
PARAMETRIC: Final = "parametric"

_KIND: Final = "bootstrap"  # the attribute that tells these draws from a posterior's
_SHOCKS: Final = ("value_shock", "move_shock")


class ShockSize(NamedTuple):
    """As in `Shock`. By default there is none."""

    ratio: float = 0.0
    df: float = 1.0
    sd_of_average: Any = 0.0

    @classmethod
    def of(cls, shock: Shock) -> "ShockSize":
        """Return that of `shock`."""
        return cls(shock.ratio, shock.df, shock.sd_of_average)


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
            ShockSize(*(attrs.get(f"{name}_{n}", x) for n, x in ShockSize()._asdict().items()))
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
                attrs |= {f"{name}_{field}": value for field, value in shock._asdict().items()}
        return attrs

    def with_shocks(self, of_values: ValueShock | None, of_moves: MoveShock | None) -> "Scheme":
        """Record those that were found in the values, and in the moves."""
        sizes = (
            ShockSize.of(each.shock) if each else ShockSize() for each in (of_values, of_moves)
        )
        return Scheme(self.kind, self.cluster, *sizes)

    @property
    def noun(self) -> str:
        """What messages call the thing that is resampled."""
        return UNIT if self.cluster is None else "cluster"


def clusters_of(y: xr.DataArray, cluster: str | None) -> np.ndarray:
    """Return the number of each unit's cluster, (unit,). Without `cluster`, each is its own."""
    return np.arange(len(y)) if cluster is None else unit_groups(y, cluster, "cluster")[0]
