"""Distances, missing cells and moments of matrices. They know nothing of time or of families."""
