"""The classes as a part of the model: their arguments and their parameters."""

from collections.abc import Mapping
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.model.declarations import Constraint, Parameter, is_distribution
from pm_mvhmm.panel.dims import COL, ROW, UNIT_CLASS
from pm_mvhmm.support.arguments import whole_number

EFFECTS: Final = ("level", "scale")

CLASS_PROB: Final = Parameter(
    "class_prob",
    (UNIT_CLASS,),
    (
        Constraint(
            "a probability distribution",
            is_distribution,
            "`{name}` must be non-negative and sum to 1, but is {value}, with a sum of {sum:.9g}.",
        ),
    ),
    lambda sizes: sizes.n_classes - 1,
)
CLASS_LEVEL: Final = Parameter(
    "class_level",
    (UNIT_CLASS, ROW, COL),
    (),
    lambda sizes: (sizes.n_classes - 1) * sizes.n_rows * sizes.n_cols,
)
CLASS_SCALE: Final = Parameter(
    "class_scale",
    (UNIT_CLASS,),
    (
        Constraint(
            "above 0", lambda x: x > 0, "`{name}` must be above 0, but is {value} at {place}."
        ),
    ),
    lambda sizes: sizes.n_classes - 1,
)
PARAMETERS: Final = (CLASS_PROB, CLASS_LEVEL, CLASS_SCALE)

_OF_EFFECTS: Final = dict(zip(EFFECTS, PARAMETERS[1:], strict=True))


class Classes(NamedTuple):
    """How many classes a model has, and what they change. It is false if there are none to tell."""

    size: int = 1
    effects: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.effects)

    @classmethod
    def asked_for(cls, n_classes: Any, class_effects: Any) -> "Classes":
        """Check those arguments of `fit`."""
        is_several = isinstance(class_effects, list | tuple | set | frozenset)
        given = list(class_effects) if is_several else [class_effects]
        if not given or not all(isinstance(each, str) and each in EFFECTS for each in given):
            raise ValueError(
                f"`class_effects` must be one or both of {list(EFFECTS)}, not {class_effects!r}."
            )
        effects = tuple(effect for effect in EFFECTS if effect in given)
        return cls(effects=effects).resized(whole_number(n_classes, "n_classes"))

    @classmethod
    def in_dataset(cls, params: xr.Dataset) -> "Classes":
        """Return those whose parameters these are."""
        found = [p for p in PARAMETERS if p.name in params and UNIT_CLASS in params[p.name].dims]
        if found == [CLASS_PROB]:
            raise ValueError(
                "The parameters have `class_prob`, but no `class_level` or `class_scale`."
            )
        effects = tuple(effect for effect, own in _OF_EFFECTS.items() if own in found)
        return cls(params.sizes[UNIT_CLASS], effects) if found else ONE_CLASS

    def resized(self, size: int) -> "Classes":
        """Return so many with the same effects."""
        return self._replace(size=size) if size > 1 else ONE_CLASS

    @property
    def parameters(self) -> list[Parameter]:
        """Their parameters."""
        return [CLASS_PROB, *(_OF_EFFECTS[effect] for effect in self.effects)] if self else []

    @property
    def words(self) -> list[str]:
        """What they add to the name of a model."""
        return [f"{self.size} classes"] if self else []

    def attrs(self) -> dict[str, Any]:
        """Return them as attributes of a result, if there are any."""
        return {"n_classes": self.size, "class_effects": " ".join(self.effects)} if self else {}

    def alike(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Return parameters under which they do not differ, for matrices of this `shape`."""
        values = (
            np.full(self.size, 1 / self.size),
            np.zeros((self.size, *shape)),
            np.ones(self.size),
        )
        by_name = dict(zip((p.name for p in PARAMETERS), values, strict=True))
        return {p.name: by_name[p.name] for p in self.parameters}


#: Those of a model in which all units are alike.
ONE_CLASS: Final = Classes()


def centred(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the same model, with levels and log scales that average 0. Draws may be stacked."""
    found = dict(params)
    if CLASS_LEVEL.name in params:
        level = params[CLASS_LEVEL.name]
        average = (params[CLASS_PROB.name][..., None, None] * level).sum(axis=-3, keepdims=True)
        found |= {"mean": params["mean"] + average, CLASS_LEVEL.name: level - average}
    if CLASS_SCALE.name in params:
        scale = params[CLASS_SCALE.name]
        average = np.exp(np.vecdot(params[CLASS_PROB.name], np.log(scale)))[..., None]
        row_cov = params["row_cov"] * average[..., None, None]
        found |= {"row_cov": row_cov, CLASS_SCALE.name: scale / average}
    return found


def class_order(params: Mapping[str, np.ndarray]) -> np.ndarray:
    """List the classes by their average levels, or without levels, by their scales."""
    if CLASS_LEVEL.name in params:
        return params[CLASS_LEVEL.name].sum(axis=(1, 2)).argsort(kind="stable")
    return params[CLASS_SCALE.name].argsort(kind="stable")
