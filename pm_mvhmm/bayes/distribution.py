"""The matrix-normal hidden Markov model as a PyMC distribution."""

import inspect
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pm_mvhmm.bayes.batching import batch_shape, expand, lengths, require_within
from pm_mvhmm.bayes.draws import draw_series
from pm_mvhmm.bayes.emission import log_emissions
from pm_mvhmm.bayes.forward import forward_logp
from pm_mvhmm.bayes.inputs import (
    align_arguments,
    align_with_data,
    as_observed,
    as_parameters,
    is_panel,
    number_of_times,
    require_matching_shapes,
)
from pm_mvhmm.bayes.ops.determinants import determinants
from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.families import EMISSIONS, FAMILIES, FAMILY_PARAMETERS
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.model.terms import KINDS


class _Inputs(NamedTuple):
    """The parameters of `MatrixNormalHMMRV`."""

    initial: Any
    transition: Any
    mean: Any
    row_cov: Any
    col_cov: Any
    stacked: Any
    position: Any
    n_times: Any


class MatrixNormalHMMRV(SymbolicRandomVariable):
    """The random variable. `transition` has an axis of steps, and `mean` one of times.

    Either has length 1 if nothing varies. After `col_cov` come the family's parameters, joined on
    a last axis, and its constant position in `EMISSIONS`. With classes, its states are the pairs.
    """

    name = "matrix_normal_hmm"
    extended_signature = (
        "[rng],[size],(k),(s,k,k),(u,k,p,r),(k,p,p),(k,r,r),(k,e),(),()->[rng],(t,p,r)"
    )
    _print_name = ("MatrixNormalHMM", "\\operatorname{MatrixNormalHMM}")

    @classmethod
    def rv_op(cls, *inputs: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable from the parameters, the family and the number of times."""
        inputs = tuple(map(pt.as_tensor, inputs))
        *params, stacked, position, n_times = inputs[: len(_Inputs._fields)]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        batch = batch_shape(*zip([*params, stacked], cls.ndims_params, strict=False))
        if rv_size_is_none(size):
            # PyMC's resizing keeps the batch only if `size` holds it.
            size = normalize_size_param(batch or None)
        else:
            require_within(batch, lengths(pt.empty(tuple(size))))
            batch = tuple(size)
        next_rng, series = draw_series(
            rng, (*batch, n_times), params, *_family(position, stacked, params[2])
        )
        op = cls(inputs=[rng, size, *inputs], outputs=[next_rng, series])
        return op(rng, size, *inputs)


class MatrixNormalHMM(Continuous):
    r"""A series of matrices from a hidden Markov model, with the states summed out.

    The state :math:`S_t` is a Markov chain, and given it the matrices are independent:

    .. math:: Y_t \mid S_t = k \sim \mathcal{MN}(M_k, \Sigma_k, \Psi_k).

    One draw is one unit's (time, row, col) series. Units are a batch dimension: the leading axes
    of every parameter, written ``...`` below, broadcast against them.

    Parameters
    ----------
    initial : tensor_like of shape (..., state)
        The probabilities of the first state.
    transition : tensor_like of shape (..., state, next_state)
        Rows sum to 1.
    mean : tensor_like of shape (..., state, row, col)
    row_cov : tensor_like of shape (..., state, row, row), or (row, row) for all states
    col_cov : tensor_like of shape (..., state, col, col), or (col, col) for all states
    nu : tensor_like of shape (..., state), or a scalar, optional
        Degrees of freedom, which make the emission a matrix t.
    typical_prob, inflation : tensor_like of shape (..., state), or scalars, optional
        Together they make the emission a contaminated normal.
    class_prob : tensor_like of shape (..., unit_class), optional
        The probabilities of latent classes, which are summed out. A series stays in one.
    class_level : tensor_like of shape (unit_class, row, col), optional
    class_scale : tensor_like of shape (unit_class,), optional
        What each class adds to every state's mean, and its factor on every state's covariance.
    time_varying : {"mean", "transition"}, or both in a list, optional
        The parameters that have a time axis, just before their state axis. `mean` is then
        (..., time, state, row, col), and `transition` is (..., time - 1, state, next_state).
    n_times : int, optional
        Needed only if neither `observed`, `dims`, `shape` nor a time-varying parameter tells it.

    Notes
    -----
    NaN in `observed` marks cells that are missing at random. They are integrated out exactly, and
    do not become free variables.

    DataArrays with the dims of a panel, or of ``Fit.params``, are matched to each other by label.
    Anything else, ``pm.Data`` included, is read by position.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", shape=(2, 2, 3))
    ...     y = MatrixNormalHMM(
    ...         "y", [0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], mean, np.eye(2), np.eye(3),
    ...         observed=np.zeros((20, 10, 2, 3)),
    ...     )
    """

    rv_type = MatrixNormalHMMRV
    rv_op = MatrixNormalHMMRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the model in context."""
        if is_panel(observed):
            given = inspect.signature(cls.dist).bind(*args, **kwargs).arguments
            others = given.pop("kwargs", {})
            given |= {name: others.pop(name) for name in FAMILY_PARAMETERS if name in others}
            observed, given = align_with_data(observed, given, others.get("dims"))
            args, kwargs = (), given | others
        if observed is not None:
            observed = as_observed(observed)
            if kwargs.get("size") is not None:
                kwargs.setdefault("n_times", lengths(observed)[-3])
            elif kwargs.get("shape") is None and kwargs.get("dims") is None:
                kwargs["shape"] = lengths(observed)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        initial: Any,
        transition: Any,
        mean: Any,
        row_cov: Any,
        col_cov: Any,
        *,
        nu: Any = None,
        typical_prob: Any = None,
        inflation: Any = None,
        class_prob: Any = None,
        class_level: Any = None,
        class_scale: Any = None,
        time_varying: str | Collection[str] = (),
        n_times: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the variable without adding it to a model."""
        for slopes, name in ((p, k.target) for k in KINDS for p in k.declared if p.name in kwargs):
            axes = "by unit" if name == "initial" else f"with time_varying={name!r}"
            raise TypeError(
                f"MatrixNormalHMM takes no `{slopes.name}`. Use `add_hmm`, or add the "
                f"regression to `{name}` yourself, {axes}."
            )
        values = (initial, transition, mean, row_cov, col_cov)
        named = {"nu": nu, "typical_prob": typical_prob, "inflation": inflation}
        kwargs |= {name: value for name, value in named.items() if value is not None}
        given = {name: kwargs.pop(name, None) for name in FAMILY_PARAMETERS}
        given = {name: value for name, value in given.items() if value is not None}
        given = dict(zip(DECLARED, values, strict=False)) | given
        of_classes = {
            "class_prob": class_prob,
            "class_level": class_level,
            "class_scale": class_scale,
        }
        given |= {name: value for name, value in of_classes.items() if value is not None}
        params = as_parameters(align_arguments(given, {}), time_varying)
        n_times = number_of_times(n_times, kwargs.get("shape"), params, time_varying)
        return super().dist([*params, n_times, *kwargs.pop("of_units", ())], **kwargs)

    def logp(value: Any, *inputs: Any) -> TensorVariable:
        """Return the log-likelihood of each series in `value`, (..., time, row, col)."""
        return _log_likelihood(value, inputs)

    def support_point(rv: Any, *inputs: Any) -> TensorVariable:
        """Return the mean of the likeliest first state, at every time."""
        return _likeliest_mean(rv, inputs)


class InformedHMMRV(MatrixNormalHMMRV):
    """The random variable of `InformedHMM`."""

    extended_signature = MatrixNormalHMMRV.extended_signature.replace("->", ",(v),(),()->")


class InformedHMM(MatrixNormalHMM):
    """The same, given `of_units`: (..., time) known states or NaN, weights, and K.

    Those enter the log-density alone. A draw has states of its own. K counts the states, of
    which the other inputs have a copy for each class.
    """

    rv_type = InformedHMMRV
    rv_op = InformedHMMRV.rv_op

    def logp(value: Any, *inputs: Any) -> TensorVariable:
        """Return the weighted log-likelihood of each series and its known states."""
        *others, known, weight, n_states = inputs
        states = pt.arange(lengths(others[0])[-1]) % n_states
        is_open = pt.isnan(known)[..., None] | pt.eq(known[..., None], states)
        return weight * _log_likelihood(value, others, is_open)

    def support_point(rv: Any, *inputs: Any) -> TensorVariable:
        """Return the mean of the likeliest first state, at every time."""
        return _likeliest_mean(rv, inputs[:-3])


def _log_likelihood(value: Any, inputs: Sequence[Any], is_open: Any = None) -> TensorVariable:
    initial, transition, mean, row_cov, col_cov, stacked, position, _ = inputs
    mean = require_matching_shapes(value, mean)
    family, values = _family(position, stacked, mean)
    table = log_emissions(value, mean, row_cov, col_cov, family, values)
    if is_open is not None:
        table = pt.switch(is_open, table, -np.inf)
    logp = forward_logp(table, initial, transition, time_varying=True)
    logp = logp.astype(np.result_type(pytensor.config.floatX, value.dtype).name)
    declared = (INITIAL, TRANSITION, *(each.declaration for each in family.parameters))
    for parameter, given in zip(declared, (initial, transition, *values), strict=True):
        for rule, holds, _ in parameter.constraints:
            logp = check_parameters(logp, holds(given), msg=f"{parameter.name} is {rule}")
    for name, cov in (("row_cov", row_cov), ("col_cov", col_cov)):
        rule = f"{name} is symmetric and positive definite"
        logp = check_parameters(logp, ~pt.isnan(determinants(cov)[0]), msg=rule)
    return logp


def _likeliest_mean(rv: Any, inputs: Sequence[Any]) -> TensorVariable:
    given = _Inputs(*inputs[-len(_Inputs._fields) :])  # Any `size` comes before them.
    initial, mean = given.initial, given.mean
    likeliest = pt.eq(pt.arange(initial.shape[-1]), initial.argmax(axis=-1, keepdims=True))
    centre = (likeliest[..., None, :, None, None] * mean).sum(axis=-3)
    return expand(centre, lengths(rv)[:-2], 2)


def _family(
    position: Any, stacked: TensorVariable, mean: TensorVariable
) -> tuple[Family, list[TensorVariable]]:
    """Return the family, and the values of each of its parameters."""
    family = FAMILIES[EMISSIONS[pt.get_underlying_scalar_constant_value(position)]]
    return family, list(family.unpacked(stacked, lengths(mean)[-2:]).values())
