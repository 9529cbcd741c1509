"""Maximum likelihood and MAP by ECM: one run, starts, and the search over models."""
