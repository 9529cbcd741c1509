"""What a model is: a chain, a mean, a covariance structure and a family."""
