"""What all units share at a time, in their values and in their moves.

Resampling units holds the times fixed, so it cannot see such a shock. It shows in the products of
different units' residuals, which average 0 if the units are independent.
"""
