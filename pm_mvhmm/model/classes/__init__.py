"""Latent classes of units, each with a level and a scale that last for all its times."""
