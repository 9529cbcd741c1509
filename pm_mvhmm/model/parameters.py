"""The four parts together: which parameters a model has, how many are free, and their values."""

from collections.abc import Mapping
from functools import cache
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.families import FAMILIES, FAMILY_PARAMETERS, family_with
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.regression import part as regression
from pm_mvhmm.model.terms import NO_TERMS, Terms
from pm_mvhmm.panel.alignment import align, align_twins, find_labels, labels_of
from pm_mvhmm.panel.design import NO_DESIGN, Design
from pm_mvhmm.panel.dims import CHAIN_DIMS, COL, COVARIATE, LAG, PANEL_DIMS, ROW, STATE, TWIN_DIMS
from pm_mvhmm.support.messages import counted, show_some

_COMMON: Final = (*chain.PARAMETERS, *mean.PARAMETERS, *covariance.PARAMETERS)

#: The parameters that a model has only with lags or covariates.
OF_TERMS: Final = (*regression.PARAMETERS, *logit.PARAMETERS)

#: Every parameter that a model can have, by name.
DECLARED: Final = {p.name: p for p in (*_COMMON, *OF_TERMS)} | {
    name: parameter.declaration for name, parameter in FAMILY_PARAMETERS.items()
}


def parameters_of(terms: Terms) -> list[Parameter]:
    """List the parameters that these `terms` add."""
    return [*regression.parameters_of(terms), *logit.parameters_of(terms)]


def terms_with(params: Mapping[Any, Any], sizes: Mapping[Any, int]) -> Terms:
    """Return the terms whose parameters are among `params`, with no slope known to be shared."""
    return logit.with_logits(regression.terms_with(params, sizes), params, sizes)


def declared_with(family: Family, terms: Terms) -> list[Parameter]:
    """List the parameters of a model of this family, with these terms."""
    return [*_COMMON, *parameters_of(terms), *(DECLARED[name] for name in family.names)]


def with_twins(by_dim: dict[str, Any]) -> dict[str, Any]:
    """Add the second dim of each square parameter, with the size or labels of its first."""
    return by_dim | {twin: by_dim[dim] for twin, dim in TWIN_DIMS.items() if dim in by_dim}


class Model(NamedTuple):
    """One candidate of a selection."""

    n_states: int
    structure: str
    emission: str
    terms: Terms = NO_TERMS

    @property
    def name(self) -> str:
        """What messages call it, as in ``"VEV-EE with 3 states and 1 cell lag"``."""
        lags = f" and {self.terms.lags_in_words()}" if self.terms.lags else ""
        return f"{self.structure} with {counted(self.n_states, 'state')}{lags}"

    @property
    def key(self) -> tuple[Any, ...]:
        """Its fields without any empty terms, by which checkpoints know it."""
        if self.terms.has_logits:
            return self
        return (*self[:3], self.terms[:3]) if self.terms.has_regression else self[:3]

    def arguments(self, with_lags: bool) -> dict[str, Any]:
        """Return the arguments of `fit` in which the models of a selection differ."""
        lags = {"lags": self.terms.lags, "lag_form": self.terms.lag_form} if with_lags else {}
        return dict(zip(self._fields[:3], self, strict=False)) | lags

    @cache  # noqa: B019 (A search asks often, and a model is a few bytes.)
    def n_parameters(self, n_rows: int, n_cols: int) -> int:
        """Count the free parameters."""
        return self.n_free(declared_with(FAMILIES[self.emission], self.terms), n_rows, n_cols)

    @cache  # noqa: B019
    def n_of_mean(self, n_rows: int, n_cols: int) -> int:
        """Count those of the means: their constants, slopes and lags."""
        return self.n_free([mean.MEAN, *regression.parameters_of(self.terms)], n_rows, n_cols)

    def n_free(self, parameters: list[Parameter], n_rows: int, n_cols: int) -> int:
        """Count the free values of some `parameters`."""
        sizes = Sizes(self.n_states, n_rows, n_cols, parse_structure(self.structure), self.terms)
        return sum(p.n_free(sizes) for p in parameters)


def coords_of(y: xr.DataArray, model: Model, design: Design) -> dict[str, Any]:
    """Return the labels of every dimension of the panel and the parameters."""
    coords = {dim: y.get_index(dim).to_flat_index() for dim in PANEL_DIMS}
    dims = (COVARIATE, LAG, *CHAIN_DIMS)
    coords |= {d: x for d, x in design.coords(model.terms.lags).items() if d in dims}
    return with_twins(coords | {STATE: np.arange(model.n_states)})


class Parameters(dict[str, np.ndarray]):
    """One model's parameters by name, as ``float64`` arrays with their declared dims."""

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self["initial"])

    @property
    def family(self) -> Family:
        """The family whose parameters are among these."""
        return family_with(self)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dim. That of covariates, or of lags, may be 0."""
        dims = (zip(DECLARED[name].dims, x.shape, strict=True) for name, x in self.items())
        absent = dict.fromkeys((COVARIATE, LAG, *CHAIN_DIMS), 0)
        return absent | {dim: size for pairs in dims for dim, size in pairs}

    @property
    def terms(self) -> Terms:
        """The terms of the model. Which slopes are shared cannot be told from here."""
        return terms_with(self, self.sizes)

    def design_in(self, labelled: xr.Dataset) -> Design:
        """Return the design that `labelled`, a Dataset of these parameters, carries."""
        return Design.from_coords(labelled, self.sizes, self.terms.matrix_lags > 0)

    def reordered(self, order: np.ndarray) -> "Parameters":
        """Return the same model, with state ``order[k]`` renumbered as k."""
        return Parameters({n: DECLARED[n].reordered(x, order) for n, x in self.items()})

    def to_dataset(
        self, rows: pd.Index, cols: pd.Index, design: Design | None = None
    ) -> xr.Dataset:
        """Label the parameters with the panel's `rows` and `cols`, and with their `design`."""
        variables = {p.name: (p.dims, self[p.name]) for p in declared_with(self.family, self.terms)}
        labels = with_twins({STATE: pd.Index(np.arange(self.n_states)), ROW: rows, COL: cols})
        coords = {dim: index.rename(dim) for dim, index in labels.items()}
        return xr.Dataset(variables, coords | (design.coords(self.terms.lags) if design else {}))

    @classmethod
    def from_dataset(cls, params: xr.Dataset) -> "Parameters":
        """Check a parameter Dataset, whose dims may come in any order, and strip its labels."""
        params = in_standard_order(params)
        declared = declared_with(family_with(params), terms_with(params, params.sizes))
        return cls({p.name: _checked_values(params, p) for p in declared})


def in_standard_order(params: xr.Dataset) -> xr.Dataset:
    """Put the lags in the order of their labels, and each square matrix's second axis too."""
    if not isinstance(params, xr.Dataset):
        raise TypeError(
            f"Parameters must be an xarray.Dataset such as `fit.params`, not {type(params)}."
        )
    has_lags = any(name in params for name in DECLARED if LAG in DECLARED[name].dims)
    if has_lags and (lags := labels_of(params, LAG)) is not None:
        positions = find_labels(pd.RangeIndex(1, len(lags) + 1), lags)
        if (positions < 0).any():
            raise ValueError(
                f"The lags are labelled {show_some(lags)}, but must count from 1 without a gap. To "
                "leave a lag out, give it slopes of 0, as with .reindex(lag=..., fill_value=0)."
            )
        params = params.isel({LAG: positions})
    return align_twins(params)


def align_parameters(params: xr.Dataset, y: xr.DataArray, design: Design = NO_DESIGN) -> Parameters:
    """Return the model `params` in the order of the panel `y`, and centred as in its `design`.

    A covariate of the design that `params` lacks gets a slope of 0.
    """
    if (shape := Parameters.from_dataset(params)["mean"].shape[1:]) != y.shape[2:]:
        raise ValueError(
            f"The parameters are for {shape} matrices, but the panel's are {y.shape[2:]}."
        )
    labels = {dim: labels_of(y, dim) for dim in (ROW, COL)}
    params = align(in_standard_order(params), labels, "`init`")
    arrays = Parameters.from_dataset(params)
    old = arrays.design_in(params)
    of_chain = logit.in_design(arrays, old.chain, design.chain)
    return Parameters(arrays | regression.in_design(arrays, old, design) | of_chain)


def _checked_values(params: xr.Dataset, parameter: Parameter) -> np.ndarray:
    name, dims = parameter.name, parameter.dims
    if name not in params:
        raise ValueError(f"The parameters lack `{name}`, with dims {dims}.")
    variable = params.variables[name]
    if set(variable.dims) != set(dims):
        raise ValueError(f"`{name}` must have the dims {dims}, not {variable.dims}.")
    values = np.array(variable.transpose(*dims).to_numpy(), dtype=float, order="C")
    parameter.check(values)
    return values
