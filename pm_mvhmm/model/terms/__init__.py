"""The kinds of term. Each is a file or a folder here, and a line in `KINDS`."""

from typing import Final

from pm_mvhmm.model.term import Term
from pm_mvhmm.model.terms.covariates import Covariates
from pm_mvhmm.model.terms.lags import Lags
from pm_mvhmm.model.terms.logits.term import InitialLogit, TransitionLogit

#: In the order of their parameters. The regression takes any that enter as A X C′ last.
KINDS: Final[tuple[type[Term], ...]] = (
    Covariates,
    Lags,
    InitialLogit,
    TransitionLogit,
)
