"""One fitted model, and the questions that it answers about a panel."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.ecm.estimate import DEGENERATE
from pm_mvhmm.model.design import Design, warn_of_cells_left_out
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.dims import STATE, TIME, UNIT, UNIT_CLASS
from pm_mvhmm.panel.marks import informative, without_the_weightless
from pm_mvhmm.results import export
from pm_mvhmm.results.averages import average, draws_on, log_average
from pm_mvhmm.results.checks.table import check_table
from pm_mvhmm.results.draws import are_refits
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.files import storage
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.forecast.mixtures import forecast
from pm_mvhmm.results.gaps.imputation import impute
from pm_mvhmm.results.intervals.table import estimates_table
from pm_mvhmm.results.labelling import labelled_array
from pm_mvhmm.results.lazy import by_chunk
from pm_mvhmm.results.moves import moves_by_occasion
from pm_mvhmm.results.outliers import find_outliers
from pm_mvhmm.results.properties import FitProperties
from pm_mvhmm.results.resampling.refits import default_draws
from pm_mvhmm.results.residuals import pseudo_residuals
from pm_mvhmm.results.shares import state_shares
from pm_mvhmm.results.switches import count_switches
from pm_mvhmm.support.arguments import one_of, probability, whole_number
from pm_mvhmm.support.messages import warn

_KINDS = ("smoothed", "filtered", "predicted")


class Fit(FitProperties):
    """A fitted model, as `fit`, `Selection.best` and `load` return it.

    Wherever a method takes `y`, it defaults to the fitted panel. A new panel, (unit, time, row,
    col), may have any units and times, and missing cells. Its rows and columns are matched by
    label, or by position where it or the fitted panel has none. Each of its series starts from
    `initial` at its first time. It must carry the fit's covariates as coordinates.

    With lags, the first times of any panel are conditioned on, and results by time cover the
    rest. A cell whose lags or covariates are missing counts as missing itself. A fit from a
    selection leaves out all the times and cells that any model of the selection must, but for
    `forecast` and `impute`, which use all that the fit's own model can. The chain's covariates
    must be there up to each unit's last scored time. After it, they are taken at their averages.

    With classes, every result averages over a unit's classes, given the data that it may use.

    On a panel that is backed by Dask, the results by unit are lazy arrays. What needs such a panel
    all at once is refused.

    A fit cannot be changed: all that it returns is a copy.
    """

    @by_chunk
    def score(self, y: Any = None, *, posterior: Any = None) -> xr.DataArray:
        """Return the log-likelihood of each unit's observed cells, (unit,).

        With the draws of a `posterior`, it is the log of the likelihood's average over them.
        """
        model = self._fitted.evaluate(y)
        draws = draws_on(self._fitted, model, posterior)
        scores = log_average(lambda each: each.smooth()[0], model, draws)
        return labelled_array(model.y, "log_likelihood", (UNIT,), scores)

    @by_chunk
    def state_probs(
        self, y: Any = None, kind: str = "smoothed", *, posterior: Any = None
    ) -> xr.DataArray:
        """Return the probability of each state, (unit, time, state).

        Parameters
        ----------
        y : DataArray or array_like, optional
        kind : {"smoothed", "filtered", "predicted"}
            What is given: the unit's whole series, its series up to that time, or before it.
        posterior : InferenceData or DataTree, optional
            What `sample` or `bootstrap` returns for this fit. The result averages its draws.
        """
        kind, model = one_of(kind, "kind", _KINDS), self._fitted.evaluate(y)
        draws = draws_on(self._fitted, model, posterior)
        probs = average(lambda each: each.state_probs(kind), model, draws)
        return labelled_array(model.y, "state_probs", (UNIT, TIME, STATE), probs)

    @by_chunk
    def class_probs(self, y: Any = None, *, posterior: Any = None) -> xr.DataArray:
        """Return the probability of each class given the unit's whole series, (unit, unit_class).

        With the draws of a `posterior`, it is their average. A fit of one class gives 1.
        """
        model = self._fitted.evaluate(y)
        probs = average(Evaluation.class_probs, model, draws_on(self._fitted, model, posterior))
        return labelled_array(model.y, "class_probs", (UNIT, UNIT_CLASS), probs)

    @by_chunk
    def decode(self, y: Any = None) -> xr.DataArray:
        """Return each unit's most probable path of states, (unit, time), over all classes.

        Times after a unit's last observation do not affect its path until then. They get that
        path's most probable continuation.
        """
        model = self._fitted.evaluate(y)
        return labelled_array(model.y, STATE, (UNIT, TIME), model.best_paths())

    def to_dataframe(self, y: Any = None, kind: str = "smoothed") -> pd.DataFrame:
        """Return the states as a table, with one row for each unit and time.

        The columns are `unit`, `time`, any other coordinates along those, `state` from `decode`,
        `n_observed` cells, and `prob_0`, `prob_1` and so on, from `state_probs` of this `kind`.
        With lags or covariates in the mean, `n_scored` counts those that have their regressors.
        With classes, `unit_class` is the unit's likeliest.
        """
        kind, model = one_of(kind, "kind", _KINDS), self._fitted.evaluate(y)
        return export.state_frame(model, model.state_probs(kind))

    @by_chunk
    def transition_probs(
        self, y: Any = None, *, at: Any = None, posterior: Any = None
    ) -> xr.DataArray:
        """Return the probabilities of the move into each time, (unit, time, state, next_state).

        They are those at that time's covariates, whatever was observed. No move leads into the
        first time, so the likelihood does not use its matrix. A covariate may be missing there,
        and after a unit's last scored time, and is then taken at its average.

        There is a warning if a state's row rests on almost no moves of the fitted panel: overall,
        at a level that `at` sets, or because `at` is outside the range of that state's moves.

        Parameters
        ----------
        y : DataArray or array_like, optional
        at : dict, optional
            Values for some transition covariates, as in ``{"law": 1, "region": "south"}``. Each is
            a number, a level, or a DataArray by unit, time or both, which is matched by label. The
            other covariates keep their own values.
        posterior : InferenceData or DataTree, optional
            What `bootstrap` or `sample` returns for this fit. The result then starts with the dims
            of the draws, and holds each draw's probabilities, with its states matched to the fit's.
        """
        return moves_by_occasion(self._fitted, self._fitted.evaluate(y), at, posterior)

    def state_shares(
        self, y: Any = None, *, by: str | None = None, posterior: Any = None
    ) -> xr.DataArray:
        """Return the share of the units that are in each state, (time, state).

        It is the average smoothed probability over the units that have a scored cell at that time,
        which the coordinate `n_units` counts. Where there is none it is NaN, with a warning.

        Parameters
        ----------
        y : DataArray or array_like, optional
        by : str, optional
            A coordinate by unit, or by unit and time. Its groups lie along a further dim of that
            name, before `time`. A name that the result needs gets a suffix, as in `state_group`.
            ``"unit_class"`` groups the units by their likeliest class.
        posterior : InferenceData or DataTree, optional
            What `bootstrap` or `sample` returns for this fit. The result then starts with the dims
            of the draws. Each holds the shares in one path for each unit, drawn from a fixed seed
            given that draw's parameters. So quantiles are intervals for the panel's true shares.
        """
        return state_shares(self._fitted, self._fitted.evaluate(y), by, posterior)

    def switches(self, y: Any = None) -> xr.Dataset:
        """Count the units that change state, at each time but the first.

        Returns
        -------
        xarray.Dataset
            `n_units` (time), those with a scored cell both then and at the time before;
            `decoded` (time), those of them whose state in `decode` changed; and `expected` (time),
            the number expected to have changed, over all paths given the data.
        """
        return count_switches(self._fitted.evaluate(y))

    @by_chunk
    def forecast(
        self,
        steps: int,
        y: Any = None,
        *,
        quantiles: float | Sequence[float] = (0.05, 0.5, 0.95),
        posterior: Any = None,
        covariates: Any = None,
        offset: Any = None,
        random_seed: Any = 0,
    ) -> xr.Dataset:
        """Forecast the states and the cells after the panel's last time.

        Without lags or covariates in the mean, the forecast is an exact mixture. With them it is
        exact where its regressors are known: at every step without lags, and one step after a
        complete past with them. The rest, and any forecast of theirs from a posterior, is from
        4,096 simulated paths for each unit. There is a warning if a state's lags are explosive.

        Parameters
        ----------
        steps : int
            The number of times to look ahead.
        y : DataArray or array_like, optional
            The history to forecast from.
        quantiles : float or sequence of float
            Probabilities between 0 and 1. An empty sequence saves most of the work.
        posterior : InferenceData or DataTree, optional
            What `bootstrap` or `sample` returns for this fit, or ``pm.sample`` for its panel. The
            forecast is then mixed over all the draws, and so includes the parameters' uncertainty.
            With lags or covariates in the mean, up to 512 evenly spaced draws are used.
        covariates : xarray.Dataset, DataFrame or dict, optional
            The future values of each covariate that changes with time, along the dim `step` and
            any of `unit`, `row` and `col`. One without `step` holds at every step. A covariate that
            does not change with time keeps its values in `y`, unless it is given here. Those of a
            step drive the move into it. Labelled values are matched by label.
        offset : float, array_like or DataArray, optional
            What is added to every state's mean in the steps ahead. Draws of a model whose offset
            changes with time need it. Any other offset keeps its values, unless it is given here.
            An array has a value for each step, or broadcasts against (unit, step, row, col). A
            DataArray has any of those dims, and may have the draws' too.
        random_seed : int or numpy.random.Generator
            For the simulated paths.

        Returns
        -------
        xarray.Dataset
            `state_probs` (unit, step, state), `mean` and `sd` (unit, step, row, col), and
            `quantiles` (quantile, unit, step, row, col). Steps count from 1.
        """
        steps, panel = whole_number(steps, "steps"), self._fitted.panel(y)
        result = forecast(
            self._fitted, steps, panel, quantiles, posterior, covariates, offset, random_seed
        )
        terms = self._fitted.model.terms
        if y is not None and terms.exogenous and panel.shape[1] > terms.reach:
            # Cells that lack only their past are used here, unlike in the likelihood.
            later = panel[:, terms.reach :]
            warn_of_cells_left_out(later, Design.of(Terms(terms.exogenous)).apply(later)[0])
        return result

    @by_chunk
    def predictive_score(self, y: Any = None, *, posterior: Any = None) -> xr.DataArray:
        """Return the one-step-ahead log score, log p(y at t | y before t), (unit, time).

        Higher is better. It is NaN where nothing was observed, and sums over time to `score`.
        To score held-out times, pass the whole series and select them from the result:
        ``fit.predictive_score(y).sel(time=held_out).mean()``.

        With the draws of a `posterior`, each is the log of that density's average over them. Those
        need not sum to `score`.
        """
        model = self._fitted.evaluate(y)
        if isinstance(y, xr.DataArray) and {UNIT, TIME} <= set(y.coords):
            self._warn_of_lost_history(y)
        draws = draws_on(self._fitted, model, posterior)
        scores = log_average(lambda each: each.log_filter()[1], model, draws)
        scores = np.where(informative(model.y), scores, np.nan)
        return labelled_array(model.y, "log_score", (UNIT, TIME), scores)

    @by_chunk
    def residuals(self, y: Any = None) -> xr.Dataset:
        """Return one-step-ahead pseudo-residuals, which are standard normal under the model.

        Returns
        -------
        xarray.Dataset
            `cell` (unit, time, row, col) places each cell in its own forecast. The cells of one
            matrix are correlated. `matrix` (unit, time) is large where the whole matrix is far
            from its forecast. These are independent. Both are NaN where nothing was observed.
        """
        return pseudo_residuals(self._fitted.evaluate(y))

    @by_chunk
    def impute(self, y: Any = None, *, posterior: Any = None) -> xr.Dataset:
        """Estimate each missing cell from all of its unit's observed cells, earlier and later.

        This assumes that cells are missing at random. It takes the parameters as known, or mixes
        over the draws of a `posterior`: with lags, over up to 100 that are evenly spaced.

        With lags, it averages over paths of states that are drawn from a fixed seed. It covers
        the times that are conditioned on too, taking those to be like any others of the fitted
        panel. A missing covariate is taken at its average, with a warning, unless it is one of the
        chain's that the likelihood needs.

        Returns
        -------
        xarray.Dataset
            The conditional `mean` and `sd`, and the mask `missing`, each (unit, time, row, col).
            An observed cell keeps its value, with an `sd` of 0.
        """
        return impute(self._fitted, self._fitted.panel(y), posterior)

    @by_chunk
    def outliers(self, y: Any = None, *, threshold: float | None = None) -> xr.Dataset:
        """Flag the matrices that are atypical of their decoded state.

        Parameters
        ----------
        y : DataArray or array_like, optional
        threshold : float, optional
            The `score` above which a matrix is flagged: by default 0.5 for the contaminated
            family, and 0.999 for the others.

        Returns
        -------
        xarray.Dataset
            Each (unit, time): the flag `outlier`, its `score`, the squared Mahalanobis `distance`
            of the `n_observed` cells, and the `state` from `decode`. In the contaminated family
            the score is the probability of the inflated component. In the others it is the
            chi-squared distribution function at the distance. A wholly missing matrix has NaN
            for both, and is not flagged. With lags or covariates in the mean, the distance is of
            the `n_scored` cells that have their regressors.
        """
        return find_outliers(self._fitted.evaluate(y, may_have_fills=True), threshold)

    def check(self, *, cluster: str | None = None) -> pd.DataFrame:
        """Test what the model may miss in the fitted panel, and say what to try.

        Parameters
        ----------
        cluster : str, optional
            A coordinate by unit, such as the country, within whose groups to look for dependence.

        Returns
        -------
        pandas.DataFrame
            A row each for `memory` left in the residuals, heavy `tails`, the `separability` of
            the covariance into rows and columns, `constant_transitions`, the `independence` of the
            units, and lasting `unit_differences` in level or spread. The `statistic` is the
            evidence against the model, in standard errors. A check has `passed` if that is under
            2.24, which the right model exceeds at most about once in 40. `advice` says what was
            found. A check that does not apply says so there, and passes with a NaN statistic.
        """
        if self.status == DEGENERATE:
            warn(f"The fit is degenerate, so its checks mean little. {self.reason}")
        return check_table(self._fitted.applied_to(without_the_weightless(self._fitted.y)), cluster)

    def summary(
        self, draws: Any = None, *, level: float = 0.95, random_seed: Any = None
    ) -> pd.DataFrame:
        """Return a table of the free parameters, with standard errors and intervals.

        Parameters
        ----------
        draws : InferenceData or DataTree, optional
            What `bootstrap` or `sample` returns for this fit. By default, 1,000 resamples of the
            units, or for a single series 1,000 parametric replicates, with a warning.
        level : float
            The probability that an interval should cover.
        random_seed : int or numpy.random.Generator, optional
            For that default bootstrap.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, its standard error `se`, and the ends `lower` and `upper`. From a
            posterior these are the draws' mean, standard deviation and quantiles, and a parameter
            by unit is averaged over the units. From a bootstrap the estimate is that of `params`.
            The rest then allow for the bias of variances and lags, for few units, clusters or
            times, and for rare moves. They are NaN, with a warning, for what rests on too few
            units.

            Rows are named as in ``"mean[0, F, 15-24]"``, without the
            dims that a parameter is shared over. Fixed entries are left out, and so is the lower
            half of a covariance. Where `row_cov` shares its volume but not the rest, or the
            reverse, it is split into ``"volume"`` and ``"row_cov/volume"``. Effects on entering a
            state are given as those on the moves from state 0.

        Raises
        ------
        ValueError
            If the lags are biased by covariates that fit each unit's level, as indicators do.
        """
        level = probability(level, "level")
        shows_the_fit = draws is None or are_refits(draws)
        if self.reason and self.status != DEGENERATE and shows_the_fit:
            warn(f"Some slopes in this table are no estimates. {self.reason}")
        draws = default_draws(self._fitted, random_seed) if draws is None else draws
        return estimates_table(self._fitted, draws, level)

    def to_arviz(self) -> Any:
        """Return the fit as ArviZ takes it: a DataTree, or InferenceData before ArviZ 1.

        `posterior` holds `params` as a single draw, so it shows no uncertainty: for that, use
        `bootstrap` or `sample`. `log_likelihood` has one term a unit, and `observed_data` has the
        panel. Labels that netCDF cannot hold, such as periods, become text.
        """
        return export.to_arviz(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its panel and its settings to a netCDF file, which `load` opens.

        A file that is already at `path` is replaced only once the new one is whole. Of a panel
        that is backed by Dask, it keeps only a sample.
        """
        storage.save(
            path, storage.Saved(self._y, [self._estimate], self._settings, None, self._chunked)
        )

    def _warn_of_lost_history(self, panel: xr.DataArray) -> None:
        known = {dim: panel.get_index(dim).isin(self._y.get_index(dim)) for dim in (UNIT, TIME)}
        if known[UNIT].all() and not known[TIME].any():
            warn(
                "y has the fitted units but none of the fitted times, so each series starts afresh "
                "from `initial`. To forecast from their history, pass the whole series, and select "
                "the held-out times from the result."
            )


def record_of(fit: Any, taker: str, other_hint: str = "") -> Fitted:
    """Return the record behind a user's `fit`. An error says that `taker` takes a Fit."""
    if not isinstance(fit, Fit):
        kind = type(fit).__name__
        raise TypeError(f"{taker} takes a Fit, such as `selection.best`, not a {kind}.{other_hint}")
    return fit._fitted
