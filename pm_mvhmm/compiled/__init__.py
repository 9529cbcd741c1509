"""What the Numba kernels are built from. Nothing here knows any statistics."""
