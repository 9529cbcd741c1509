"""The bootstrap: one replicate, all of them as draws, and when not to trust those."""
