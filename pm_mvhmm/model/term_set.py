"""The terms of one model together, sorted by their roles."""

from collections.abc import Iterable, Mapping
from typing import Any, Final

from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.slopes import SlopeDims
from pm_mvhmm.model.term import ChainTerm, MeanTerm, PastTerm, Term
from pm_mvhmm.panel.covariates import names_of


class Terms(tuple[Term, ...]):
    """The terms of one model: at most one of each kind, in the order of `KINDS`."""

    @property
    def of_mean(self) -> list[MeanTerm]:
        """Those that act on the mean."""
        return [term for term in self if isinstance(term, MeanTerm)]

    @property
    def exogenous(self) -> list[MeanTerm]:
        """Those of them that are known without the panel's values."""
        return [term for term in self.of_mean if not isinstance(term, PastTerm)]

    @property
    def past(self) -> PastTerm | None:
        """The one that is not, if there is one."""
        return next((term for term in self if isinstance(term, PastTerm)), None)

    @property
    def of_chain(self) -> list[ChainTerm]:
        """Those that act on the first state or on the moves."""
        return [term for term in self if isinstance(term, ChainTerm)]

    @property
    def of_first_state(self) -> ChainTerm | None:
        """The one that acts on the first state."""
        return self.of_distribution(INITIAL.name)

    @property
    def of_moves(self) -> ChainTerm | None:
        """The one that acts on the moves."""
        return self.of_distribution(TRANSITION.name)

    def of_distribution(self, target: str) -> ChainTerm | None:
        """Return the one that acts on `initial`, or on `transition`."""
        return next((term for term in self.of_chain if term.target == target), None)

    def named(self, name: str) -> Any:
        """Return the one of this `name`, or None."""
        return next((term for term in self if term.name == name), None)

    def owner_of(self, name: str) -> Term | None:
        """Return the one that has the parameter `name`."""
        return next((t for t in self if any(p.name == name for p in t.parameters)), None)

    @property
    def reach(self) -> int:
        """The number of earlier matrices that a mean depends on."""
        return past.size if (past := self.past) else 0

    @property
    def names(self) -> list[str]:
        """The coordinates that they read."""
        return names_in(self)

    @property
    def parameters(self) -> list[Parameter]:
        """The parameters that they add."""
        return [parameter for term in self for parameter in term.parameters]

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for them."""
        return {name: value for term in self for name, value in term.arguments.items()}

    @property
    def words(self) -> list[str]:
        """What tells them from the other terms of a selection."""
        return [term.words_for(term.arguments) for term in self if term.choices]

    def coords(self) -> dict[str, Any]:
        """Return what their parameters carry as coordinates."""
        return {name: value for term in self for name, value in term.coords().items()}

    def effect(self, params: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
        """Add up the effects on the means of the terms that have `values`, by their names."""
        given = (term for term in self.of_mean if term.name in values)
        return sum(term.effect(params, values[term.name]) for term in given)

    def replacing(self, old: Term, new: Term | None) -> "Terms":
        """Return them with one term changed, or left out."""
        return Terms.of(new if term == old else term for term in self)

    def smaller(self) -> list["Terms"]:
        """List those nested in these: with a smaller term, with a constant chain, and with none."""
        fewer = [self.replacing(term, other) for term in self for other in term.smaller()]
        nested = dict.fromkeys([*fewer, Terms(self.of_mean), NO_TERMS])
        return [terms for terms in nested if terms != self]

    @classmethod
    def of(cls, terms: Iterable[Term | None]) -> "Terms":
        """Gather those that are there."""
        return cls(term for term in terms if term is not None)


#: Those of the paper's model.
NO_TERMS: Final = Terms()


def names_in(terms: Iterable[Term]) -> list[str]:
    """List the coordinates that some terms read, each once."""
    return names_of(column for term in terms for column in term.columns)


def slope_dims_in(terms: Iterable[Term]) -> SlopeDims:
    """Join the `slope_dims` of some terms."""
    return tuple(dims for term in terms for dims in term.slope_dims)
