"""Fits the spectra to slabs, to a known object, or to the scan itself."""
