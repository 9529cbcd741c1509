"""From a selection to a posterior, with ArviZ's diagnostics, on the bundled simulated panel.

python examples/posterior.py
"""

from typing import Any

import arviz as az
import pymc as pm
import xarray as xr

import pm_mvhmm as mv


def main(y: xr.DataArray, n_states: range, **sampling: Any) -> Any:
    """Select a model for `y`, sample its posterior, check it, and return it."""
    selection = mv.select(y, n_states, "V??-EE", prior=mv.Prior(), random_seed=0)
    fit = selection.best
    print(fit)

    idata = mv.sample(fit, random_seed=0, **sampling)
    print(az.summary(idata, var_names=["initial", "mean"]).head(15))
    print("Divergences:", int(idata.sample_stats["diverging"].sum()))
    print("Leaving out one unit at a time:", az.loo(idata), sep="\n")

    certainty = mv.posterior_state_probs(idata).max("state")
    print(f"Occasions whose state has a probability over 0.9: {(certainty > 0.9).mean():.0%}")

    paths = mv.sample_states(idata, random_seed=0)
    switches = (paths.diff("time") != 0).sum(["unit", "time"])
    print("Switches of state, 90% interval:", switches.quantile([0.05, 0.95]).to_numpy())

    with mv.build_model(y, fit.n_states, fit.structure, prior=fit.prior):
        thinned = idata.isel(draw=slice(None, None, 10), missing_dims="ignore")
        replicas = pm.sample_posterior_predictive(thinned, random_seed=0).posterior_predictive["y"]
    spread = replicas.std(["unit", "time", "row", "col"]).quantile([0.05, 0.95]).to_numpy()
    print(
        f"The panel's standard deviation is {y.std():.3f}, and its replicas' are {spread.round(3)}"
    )
    return idata


if __name__ == "__main__":
    main(mv.load_example(), range(5, 10), chains=4)
