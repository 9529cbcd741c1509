"""What was asked of ECM and what it found, as plain records."""

import math
from dataclasses import dataclass, field, replace
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.model.design import NO_DESIGN, Design
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.priors import Prior
from pm_mvhmm.model.zeros import Zeros

CONVERGED: Final = "converged"
SEPARATED: Final = "separated"  # converged, but with a slope of the chain that has no finite value
MAX_ITER: Final = "max_iter"
DEGENERATE: Final = "degenerate"
FAILED: Final = "failed"

DEFAULT_TOL: Final = 1e-8
DEFAULT_MAX_ITER: Final = 2000


class Criteria(NamedTuple):
    """The information criteria of one fit. Lower is better."""

    bic: float
    aic: float
    icl: float

    @classmethod
    def of(
        cls, log_likelihood: float, entropy: float, n_parameters: int, n_matrices: float
    ) -> "Criteria":
        """Work them out, from the entropy of the paths and the number of observed matrices."""
        bic = -2 * log_likelihood + n_parameters * math.log(n_matrices)
        return cls(bic, -2 * log_likelihood + 2 * n_parameters, bic + 2 * entropy)


@dataclass(frozen=True)
class Settings:
    """How models were fitted."""

    prior: Prior | None  # as the user gave it, not yet scaled to the panel
    search: str  # "thorough", "paper", or "init" for one run from given parameters
    tol: float
    max_iter: int
    random_seed: int | None  # the one that was used; None where nothing was random
    design: Design = NO_DESIGN

    @property
    def method(self) -> str:
        """What was maximised, in words."""
        return "maximum likelihood" if self.prior is None else "posterior mode"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best run found for one model, in the data's units, with states in their final order."""

    model: Model
    status: str
    reason: str  # why it is degenerate or failed, or which slopes of the chain are no estimates
    params: Parameters | None  # None only if it failed
    log_likelihood: float  # NaN only if it failed
    entropy: float  # of the hidden paths given the data, in nats: ICL is BIC plus twice this
    trace: np.ndarray  # (iteration,) the objective after each iteration of the winning run
    n_starts: int  # runs that were tried for this model
    n_starts_at_best: int  # those of them that reached this optimum
    zeros: Zeros = field(default_factory=dict)  # that `init` fixed

    def as_of(self, model: Model) -> "Estimate":
        """Return it as that of a `model` that differs from its own in name only."""
        params = None if self.params is None else Parameters(model, self.params)
        return replace(self, model=model, params=params)

    def n_parameters(self, n_rows: int, n_cols: int) -> int:
        """Count the free parameters. A fixed zero is none, and nor are its own slopes."""
        count = self.model.n_parameters(n_rows, n_cols)
        for target, is_zero in self.zeros.items():
            term = self.model.terms.of_distribution(target)
            # The first state has one row, so each of its slopes is one probability's own.
            is_own = (
                [target == "initial" or not shared for shared in term.is_shared] if term else []
            )
            count -= is_zero.sum() * (1 + sum(is_own))
        return int(count)

    def criteria(self, n_parameters: int, n_matrices: float) -> Criteria:
        """Return the criteria: NaN if the fit failed, and +inf if it is degenerate."""
        if self.status == DEGENERATE:
            return Criteria(math.inf, math.inf, math.inf)
        return Criteria.of(
            float(self.log_likelihood), float(self.entropy), n_parameters, n_matrices
        )
