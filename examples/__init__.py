"""Scripts that reproduce the paper through the public API."""
