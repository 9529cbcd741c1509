"""One run of ECM, compiled from end to end so that it needs neither Python nor the GIL."""
