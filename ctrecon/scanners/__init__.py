"""Scan descriptions from the files that scanners write. Each format is a module with `recognises` and `read`."""
