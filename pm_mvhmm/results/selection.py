"""Many fitted models, ranked; and opening a saved result of either kind."""

import math
import os
from collections.abc import Iterable
from typing import Any, Final

import pandas as pd
import xarray as xr

from pm_mvhmm.ecm.estimate import DEGENERATE, FAILED, Criteria, Estimate, Settings
from pm_mvhmm.model.covariance.structures import STRUCTURES, parse_structure
from pm_mvhmm.model.extent import Extent
from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.results import export
from pm_mvhmm.results.display import Summary, describe_data, ranking_table
from pm_mvhmm.results.files import storage
from pm_mvhmm.results.fit import Fit, record_of
from pm_mvhmm.results.fitted import Chunked
from pm_mvhmm.results.properties import Result
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.messages import counted, show_some

_UNSOUND_RANK: Final = {DEGENERATE: 1, FAILED: 2}  # The other statuses rank 0.
_CHOICES: Final = {name: choice for kind in KINDS for name, choice in kind.choices.items()}
_PLURALS: Final = {"emission": "families", "n_classes": "numbers of classes"} | {
    name: each.plural for name, each in _CHOICES.items()
}


class Selection(Result):
    """The models that `select` fitted to one panel, ranked by an information criterion."""

    def __init__(
        self,
        y: xr.DataArray,
        estimates: Iterable[Estimate],
        settings: Settings,
        criterion: str,
        chunked: Chunked | None = None,
    ) -> None:
        super().__init__(y, settings, chunked)
        self._criterion = one_of(criterion, "criterion", Criteria._fields)
        estimates = list(estimates)
        self._constraints = estimates[0].model.constraints
        self._has_classes = any(each.model.classes for each in estimates)
        marked = self._constraints.marked(self._y, max(each.model.n_states for each in estimates))
        scored = settings.design.apply(marked)[0]
        self._extent = chunked.extent if chunked else Extent.of(marked, scored, self._constraints)
        ranked = sorted(((self._row(each), each) for each in estimates), key=self._rank)
        self._rows = [row for row, _ in ranked]
        self._estimates = tuple(estimate for _, estimate in ranked)

    @property
    def criterion(self) -> str:
        """What the models are ranked by: ``"bic"``, ``"aic"`` or ``"icl"``."""
        return self._criterion

    @property
    def table(self) -> pd.DataFrame:
        """One row a model, best first.

        The columns are `n_states`, `structure`, `emission`, `log_likelihood`, `n_parameters`,
        `bic`, `aic`, `icl`, `n_iter`, `status`, `n_starts`, `n_starts_at_best` and `reason`.
        Where any model has them, `n_classes`, `lags` and `lag_form` follow `emission`.
        Ties go to fewer parameters, and then to the earlier of `STRUCTURES`. Degenerate models
        have criteria of +inf, and failed ones, which come last, have NaN. Separated ones rank
        with those that converged, since their likelihood is bounded.
        """
        return pd.DataFrame(self._rows)

    @property
    def best(self) -> Fit:
        """The fit with the lowest criterion. If all are degenerate or failed, a ValueError."""
        first = self._estimates[0]
        if first.status in _UNSOUND_RANK:
            n_states, structure, *_ = first.model
            raise ValueError(
                f"No model is sound: all {len(self._estimates)} are degenerate or failed, and "
                f"`table` has each one's reason. For {structure} with n_states={n_states}: "
                f"{first.reason}"
            )
        return Fit(self._y, first, self._settings, self._chunked)

    def get(
        self,
        n_states: int,
        structure: str,
        emission: str | None = None,
        *,
        n_classes: int | None = None,
        lags: int | None = None,
        lag_form: str | None = None,
    ) -> Fit:
        """Return one of the fits.

        Parameters
        ----------
        n_states : int
        structure : str
            A code such as ``"VEV-EE"``.
        emission : {"normal", "t", "contaminated"}, optional
            Needed only if the selection has this model in several families.
        n_classes, lags : int, optional
        lag_form : {"cell", "matrix"}, optional
            Likewise.

        Raises
        ------
        ValueError
            If the model is not in the selection, or if it failed, with the reason.
        """
        wanted: dict[str, Any] = {
            "n_states": whole_number(n_states, "n_states"),
            "structure": parse_structure(structure).code,
        }
        if emission is not None:
            wanted["emission"] = one_of(emission, "emission", EMISSIONS)
        if n_classes is not None:
            wanted["n_classes"] = whole_number(n_classes, "n_classes")
        for kind in KINDS:
            wanted |= kind.chosen({"lags": lags, "lag_form": lag_form})
        defaults = {"n_classes": 1} | {name: choice.default for name, choice in _CHOICES.items()}
        models = pd.DataFrame([defaults | row for row in self._rows])
        models = models[["n_states", "structure", "emission", *defaults]]
        found = models[(models[[*wanted]] == pd.Series(wanted)).all(axis=1)]
        if found.empty:
            raise ValueError(self._absence(wanted, models))
        if len(found) > 1:
            name = next(name for name in found if found[name].nunique() > 1)
            raise ValueError(
                f"The selection has {wanted['structure']} with n_states={n_states} in several "
                f"{_PLURALS[name]}. Pass one of {show_some(sorted(set(found[name])))} as `{name}`."
            )
        return Fit(self._y, self._estimates[found.index[0]], self._settings, self._chunked)

    def to_arviz(self) -> Any:
        """Return what ``best.to_arviz()`` does, with `table` as one more group, `selection`."""
        fitted, table = record_of(self.best, "`to_arviz`"), self.table
        columns = {name: ("model", table[name].tolist()) for name in table}
        ranking = xr.Dataset(columns, {"model": range(len(table))})
        return export.to_arviz(fitted, {"selection": ranking}, {"criterion": self._criterion})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every model, the panel and the settings to a netCDF file, which `load` opens.

        A file that is already at `path` is replaced only once the new one is whole.
        """
        storage.save(
            path,
            storage.Saved(self._y, self._estimates, self._settings, self._criterion, self._chunked),
        )

    def _summary(self) -> Summary:
        table = self.table
        counts = table["status"].value_counts(sort=False)
        lines = describe_data(self._y, self._extent, self._settings.design)
        lines += self._constraints.summary_lines
        lines.append(", ".join(f"{n:,} {name}" for name, n in counts.items()))
        if self._estimates[0].status in _UNSOUND_RANK:
            lines.append(f"No model is sound. The first: {self._estimates[0].reason}")
        ranking = f"by {self._settings.method}, ranked by {self._criterion.upper()}"
        title = f"{counted(len(table), 'model')} {ranking}"
        return Summary(f"Selection: {title}", lines, ranking_table(table, self._criterion))

    def _absence(self, wanted: dict[str, Any], models: pd.DataFrame) -> str:
        has = {name: show_some(sorted(set(models[name])), limit=12) for name in models}
        family = f"{wanted['emission']} " if "emission" in wanted else ""
        chosen = [name for name in ("n_classes", *_CHOICES) if name in wanted]
        sizes = [f"{name}={wanted[name]!r}" for name in ("n_states", *chosen)]
        others = "".join(f"; {name} {has[name]}" for name in chosen)
        return (
            f"The selection has no {family}{wanted['structure']} model with {', '.join(sizes)}. It "
            f"has n_states {has['n_states']}; structures {has['structure']}; emission "
            f"{has['emission']}{others}."
        )

    def _row(self, estimate: Estimate) -> dict[str, Any]:
        n_parameters = estimate.n_parameters(*self._y.shape[2:])
        return {
            **estimate.model.arguments,
            **({"n_classes": estimate.model.classes.size} if self._has_classes else {}),
            **self._settings.design.choices_of(estimate.model.terms),
            "log_likelihood": float(estimate.log_likelihood),
            "n_parameters": n_parameters,
            **estimate.criteria(n_parameters, self._extent.n_matrices)._asdict(),
            "n_iter": len(estimate.trace),
            "status": estimate.status,
            "n_starts": estimate.n_starts,
            "n_starts_at_best": estimate.n_starts_at_best,
            "reason": estimate.reason,
        }

    def _rank(self, entry: tuple[dict[str, Any], Estimate]) -> tuple[Any, ...]:
        row, estimate = entry
        value = row[self._criterion]
        return (
            _UNSOUND_RANK.get(row["status"], 0),
            math.inf if math.isnan(value) else value,
            row["n_parameters"],
            STRUCTURES.index(row["structure"]),
            row["n_states"],
            estimate.model.classes.size,
            EMISSIONS.index(row["emission"]),
            *self._settings.design.choices_of(estimate.model.terms).values(),
        )


def load(path: str | os.PathLike[str]) -> Fit | Selection:
    """Open a file that `Fit.save` or `Selection.save` wrote.

    Parameters
    ----------
    path : str or path-like
        The file. It is read whole and closed, and nothing in it is run as code.

    Returns
    -------
    Fit or Selection
        Whichever was saved, with its panel and its settings.

    Raises
    ------
    ValueError
        If the file is another program's, is cut off or damaged, or has a newer format.
    """
    y, estimates, settings, criterion, chunked = storage.restore(path)
    if criterion is None:
        return Fit(y, estimates[0], settings, chunked)
    return Selection(y, estimates, settings, criterion, chunked)
