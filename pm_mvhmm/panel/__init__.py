"""Panels: reading them from tables, and checking them."""
