"""Lags and covariates: the terms that a regression adds to each state's mean."""
