"""The emission families: the distribution of a matrix about its state's mean."""

from collections.abc import Mapping
from typing import Any, Final

from pm_mvhmm.model.families.contaminated import FAMILY as CONTAMINATED
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.families.normal import FAMILY as NORMAL
from pm_mvhmm.model.families.student import FAMILY as STUDENT

_ALL: Final = (
    NORMAL,
    STUDENT,
    CONTAMINATED,
)
FAMILIES: Final = {family.name: family for family in _ALL}
EMISSIONS: Final = tuple(FAMILIES)

#: The parameters of all the families, by name.
FAMILY_PARAMETERS: Final = {p.name: p for family in FAMILIES.values() for p in family.parameters}


def family_with(names: Mapping[Any, Any]) -> Family:
    """Return the family whose parameters are those among `names`."""
    given = [name for name in FAMILY_PARAMETERS if name in names]
    for family in FAMILIES.values():
        if family.names == given:
            return family
    takes = [f"{f.name!r} takes `{'` and `'.join(f.names)}`" for f in FAMILIES.values() if f.names]
    raise ValueError(
        f"The parameters have {sorted(given)}, which fits no emission family: {'; '.join(takes)}."
    )
