"""Maximum likelihood and MAP by ECM: one run, the search for the best, and its workers."""
