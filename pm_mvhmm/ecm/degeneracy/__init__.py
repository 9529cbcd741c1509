"""When a run is degenerate, and what in the data made it so."""
