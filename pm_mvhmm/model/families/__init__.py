"""The emission families: the distribution of a matrix about its state's mean."""

from collections.abc import Mapping
from typing import Any, Final

from pm_mvhmm.model.families import contaminated, normal, student
from pm_mvhmm.model.families.family import Family

FAMILIES: Final = {each.FAMILY.name: each.FAMILY for each in (normal, student, contaminated)}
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
