"""The last iterations on a chunked panel: each chunk's sums on a worker, and the steps here."""
