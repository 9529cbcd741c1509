"""What a search has found so far for one model, and what it has tried."""

import math
from dataclasses import dataclass, field

import numpy as np

from pm_mvhmm.ecm import vectors
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.ecm.run import Run
from pm_mvhmm.ecm.search.tasks import SAME_OPTIMUM, Outcome

# Two optima are alike when each state of one has a counterpart in the other whose mean is this
# near, in standard deviations, and whose size is about the same.
_ALIKE = 0.2
_ALIKE_ON_A_SMALL_PANEL = 0.04


@dataclass(eq=False)
class Optimum:
    """A sound run, with a signature by which to recognise the same optimum again."""

    run: Run
    signature: np.ndarray  # (state, feature) each state's mean and size; with classes, each pair's
    scale: np.ndarray  # (feature,) the differences that matter

    @classmethod
    def of(cls, problem: Problem, run: Run) -> "Optimum":
        """Find the signature of `run`."""
        params = vectors.view(problem, run.vector, run.model)
        n_cells = params.mean.shape[1]
        sd = math.sqrt(n_cells * params.covariance.volume @ (run.sizes + 1) / (run.sizes + 1).sum())
        signature = np.column_stack([params.mean, np.log1p(run.sizes)])
        alike = _ALIKE_ON_A_SMALL_PANEL if problem.is_small else _ALIKE
        if run.model.classes:
            of_classes = np.zeros((len(params.class_prob), 1, n_cells + 2))
            of_classes[:, 0, :-2] = params.class_level if len(params.class_level) else 0
            of_classes[:, 0, -2] = np.log(params.class_prob)
            of_classes[:, 0, -1] = np.log(params.class_scale) if len(params.class_scale) else 0
            signature = np.vstack(of_classes + np.pad(signature, [(0, 0), (0, 1)]))
        scale = [sd] * n_cells + [1.0] * (signature.shape[1] - n_cells)
        return cls(run, signature, alike * np.array(scale))

    @property
    def sizes(self) -> tuple[int, int]:
        """Its numbers of states and of classes."""
        return self.run.model.n_states, self.run.model.classes.size

    def is_like_any(self, others: list["Optimum"]) -> bool:
        """Whether one of `others`, which have its `sizes`, divides the data in the same way."""
        if not others or self in others:
            return bool(others)
        mine = self.signature / self.scale
        theirs = np.array([other.signature for other in others]) / self.scale
        differences = theirs[:, :, None] - mine
        near = np.einsum("ojkf,ojkf->ojk", differences, differences) < 1
        return bool((near.any(axis=1) & near.any(axis=2)).all(axis=1).any())


@dataclass
class Tried:
    """The optima that one model has started from, or has found."""

    _by_sizes: dict[tuple[int, int], list[Optimum]] = field(default_factory=dict)
    _seen: set[Optimum] = field(default_factory=set)

    def add(self, optimum: Optimum) -> None:
        """Count `optimum` among them."""
        self._by_sizes.setdefault(optimum.sizes, []).append(optimum)

    def add_if_new(self, optimum: Optimum) -> bool:
        """Add `optimum` if it is unlike them all, and say whether it was."""
        if optimum in self._seen:
            return False
        self._seen.add(optimum)
        if optimum.is_like_any(self._by_sizes.get(optimum.sizes, [])):
            return False
        self.add(optimum)
        return True


@dataclass
class ModelRecord:
    """What the search has found for one model."""

    best: Optimum | None = None
    degenerate: Run | None = None  # the last such run that a task reported
    n_starts: int = 0
    objectives: list[float] = field(default_factory=list)  # at which sound runs converged
    tried: Tried = field(default_factory=Tried)

    @property
    def objective(self) -> float:
        """The best sound objective."""
        return self.best.run.objective if self.best else -math.inf

    @property
    def n_starts_at_best(self) -> int:
        """How many runs converged to the best optimum. The winner counts even if it did not."""
        return max(sum(abs(each - self.objective) < SAME_OPTIMUM for each in self.objectives), 1)

    def add(self, problem: Problem, outcome: Outcome) -> None:
        """Take in what a task for this model found."""
        self.n_starts += outcome.n_starts
        self.objectives += outcome.optima
        if outcome.best and outcome.best.is_sound:
            self.best = Optimum.of(problem, outcome.best)
            self.tried.add(self.best)
        elif outcome.best and (len(outcome.best.trace) or not self.degenerate):
            self.degenerate = outcome.best
