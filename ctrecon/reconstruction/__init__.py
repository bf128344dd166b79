"""From a scan to a result. `run` reads from top to bottom, and `methods` has a file for each solver."""
