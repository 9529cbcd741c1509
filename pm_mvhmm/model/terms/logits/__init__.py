"""Covariates on the chain: a multinomial logit for the first state, and one for each move."""
