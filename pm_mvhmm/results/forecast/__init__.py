"""Forecasts: exact mixtures where the regressors are known, and simulated paths elsewhere."""
