"""Slow, plain answers that share no code with the package."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax


def enumerate_paths(log_emission, initial, transition):
    """Return every path of one unit, (path, time), and its joint log-probability with the data."""
    n_times, n_states = log_emission.shape
    paths = np.array(list(itertools.product(range(n_states), repeat=n_times)))
    steps = np.broadcast_to(transition, (n_times - 1, n_states, n_states))
    with np.errstate(divide="ignore"):
        joint = np.log(initial[paths[:, 0]])
        joint += np.log(steps[np.arange(n_times - 1), paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    return paths, joint + log_emission[np.arange(n_times), paths].sum(axis=1)


def enumerated_posterior(log_emission, initial, transition):
    """Return one unit's log-likelihood, smoothed probabilities and most probable path."""
    paths, joint = enumerate_paths(log_emission, initial, transition)
    weights = np.exp(joint - logsumexp(joint))
    smoothed = np.einsum("p,ptk->tk", weights, np.eye(len(initial))[paths])
    return logsumexp(joint), smoothed, paths[joint.argmax()]


def plain_forward(log_emission, initial, transition):
    """Return the log-likelihood of a (..., time, state) table, by the textbook recursion."""
    with np.errstate(divide="ignore"):
        alpha, log_transition = np.log(initial) + log_emission[..., 0, :], np.log(transition)
    *batch, n_times, n_states = log_emission.shape
    by_step = np.broadcast_to(log_transition, (*batch, n_times - 1, n_states, n_states))
    for t in range(1, n_times):
        alpha = (
            logsumexp(alpha[..., None] + by_step[..., t - 1, :, :], axis=-2)
            + log_emission[..., t, :]
        )
    return logsumexp(alpha, axis=-1)


def plain_covariate(y, label):
    """Return a covariate's numbers, or the indicator of "name=level", in the shape of `y`."""
    name, _, level = label.partition("=")
    x = (y[name] == level).where(y[name].notnull()) if level else y[name]
    return x.variable.set_dims(y.sizes).to_numpy()


def plain_chain(y, params):
    """Return (unit, state) `initial`, and (unit, step, state, next_state) `transition`."""
    n_lags, found = params.sizes.get("lag", 0), []
    for name, times in (("initial", n_lags), ("transition", slice(n_lags + 1, None))):
        probs, dim = params[name].to_numpy(), f"{name}_covariate"
        with np.errstate(divide="ignore"):
            log_odds = np.add.outer(np.zeros(np.shape(y)[:2])[:, times], np.log(probs))
        for label in params[dim].to_numpy() if f"{name}_slope" in params else ():
            own = params.sel({dim: label})
            x = plain_covariate(y, label)[:, times, 0, 0] - float(own.get(f"{dim}_centre", 0))
            log_odds += np.multiply.outer(np.nan_to_num(x), own[f"{name}_slope"].to_numpy())
        found.append(softmax(log_odds, axis=-1))
    return found


def plain_means(y, params):
    """Return the (unit, scored time, state, row, col) means, NaN where a regressor is."""
    values, n_lags = np.asarray(y, dtype=float), params.sizes.get("lag", 0)
    means = np.zeros((len(values), values.shape[1] - n_lags, 1, 1, 1)) + params["mean"].to_numpy()
    for label in params["covariate"].to_numpy() if "slope" in params else ():
        own, x = params.sel(covariate=label), plain_covariate(y, label)[:, n_lags:, None]
        means += own["slope"].to_numpy() * (x - np.asarray(own.get("covariate_centre", 0)))
    for lag in range(1, n_lags + 1):
        own = params.sel(lag=lag)
        past = values[:, n_lags - lag : -lag] - np.asarray(own.get("lag_centre", 0))
        if "lag_slope" in params:
            means += own["lag_slope"].to_numpy() * past[:, :, None]
        else:
            means += np.einsum("kpq,utqs,krs->utkpr", own["row_lag"], past, own["col_lag"])
    return means


def scipy_log_densities(y, params):
    """Return the (unit, time, state) log-densities of the scored cells, in any family."""
    means = plain_means(y, params)
    errors = np.asarray(y, dtype=float)[:, -means.shape[1] :, None] - means
    errors = errors.reshape(*means.shape[:3], -1)
    observed, table = ~np.isnan(errors[:, :, 0]), np.zeros(means.shape[:3])
    counts = observed.sum(axis=-1)
    for k in range(table.shape[-1]):
        state = {n: v.to_numpy()[k] for n, v in params.data_vars.items() if v.dims[0] == "state"}
        cov = np.kron(state["row_cov"], state["col_cov"])
        # Whitened, all matrices with as many observed cells take one call of SciPy.
        for count in np.unique(counts[counts > 0]):
            alike = counts == count
            seen = np.nonzero(observed[alike])[1].reshape(-1, count)
            x = np.take_along_axis(errors[alike, k], seen, axis=1)
            white, log_jacobian = _whitened(x, cov, seen)
            table[alike, k] = _spherical_log_density(white, state) + log_jacobian
    return table


def _whitened(x, cov, seen):
    """Whiten each row of `x`, whose covariance is that of its own `seen` cells."""
    if (seen == seen[0]).all():
        roots = np.linalg.cholesky(cov[np.ix_(seen[0], seen[0])])
        white = np.linalg.solve(roots, x.T).T
    else:
        roots = np.linalg.cholesky(cov[seen[:, :, None], seen[:, None]])
        white = np.linalg.solve(roots, x[..., None])[..., 0]
    return white, -np.log(roots.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)


def _spherical_log_density(white, state):
    if "nu" in state:
        return stats.multivariate_t.logpdf(white, np.zeros(white.shape[1]), df=state["nu"])
    if "inflation" not in state:
        return stats.norm.logpdf(white).sum(axis=-1)
    scales = np.sqrt([1, state["inflation"]])[:, None, None]
    typical, atypical = stats.norm.logpdf(white, scale=scales).sum(axis=-1)
    share = state["typical_prob"]
    return np.logaddexp(np.log(share) + typical, np.log1p(-share) + atypical)


def scipy_log_likelihood(y, params):
    """Return the log-likelihood of each unit."""
    return plain_forward(scipy_log_densities(y, params), *plain_chain(y, params))


def stationary(transition):
    """Return the left eigenvector of 1."""
    values, vectors = np.linalg.eig(np.transpose(transition))
    vector = vectors[:, values.real.argmax()].real
    return vector / vector.sum()


def plain_models(y, params, known_states=None, chain_start="panel", **_):
    """Yield each unit's table, `initial` and `transition`, over the times of its own chain."""
    table, n_lags = scipy_log_densities(y, params), params.sizes.get("lag", 0)
    entries = table.any(axis=2).argmax(axis=1) * (chain_start == "entry")
    if known_states:
        known = plain_covariate(y, known_states)[:, n_lags:, 0, :1]
        table[(known >= 0) & (known != np.arange(table.shape[2]))] = -np.inf
    chains = {entry: plain_chain(y[:, entry:], params) for entry in set(entries)}
    for unit, entry in enumerate(entries):
        yield table[unit, entry:], *(each[unit] for each in chains[entry])


def in_each_class(params):
    """Yield each class's log-probability, and the parameters of its units as a model of its own."""
    for g in range(params.sizes.get("unit_class", 1)):
        own = params.isel(unit_class=g, missing_dims="ignore", drop=True)
        shifted = own.assign(
            mean=own["mean"] + own.get("class_level", 0),
            row_cov=own["row_cov"] * own.get("class_scale", 1),
        )
        names = [name for name in own if name.startswith("class_")]
        yield np.log(float(own.get("class_prob", 1))), shifted.drop_vars(names)


def plain_weights(y, weights=None, weight_kind="sampling", **_):
    """Return what multiplies each unit's log-likelihood."""
    values = y[weights].to_numpy() if weights else np.ones(len(y))
    return values / values.mean() if weight_kind == "sampling" else values


def told_log_likelihood(y, params, **options):
    """Return the total log-likelihood, under any constraints among the `options` of `fit`."""
    by_class = [log_prob + _told_scores(y, own, options) for log_prob, own in in_each_class(params)]
    return logsumexp(by_class, axis=0) @ plain_weights(y, **options)


def _told_scores(y, params, options):
    models, scores = list(plain_models(y, params, **options)), np.empty(len(y))
    lengths = np.array([len(table) for table, *_ in models])
    for length in set(lengths):
        units = np.flatnonzero(lengths == length)
        scores[units] = plain_forward(
            *map(np.array, zip(*(models[at] for at in units), strict=True))
        )
    return scores
