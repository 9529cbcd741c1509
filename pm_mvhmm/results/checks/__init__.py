"""Tests of what a fitted model may miss.

Each sums terms that have mean 0 given the past: a function of a state's residuals, averaged over
the filtered probabilities of the states. So the terms' own squares give the variance of the sum,
however uncertain the states are. Estimating the parameters can only narrow such a sum. Each
function is nearly orthogonal to their scores, so that it narrows little.
"""
