"""The slopes of the mean, as the kernels have them, and their update."""
