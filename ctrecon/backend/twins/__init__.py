"""NumPy versions of the kernels, with the same names and arguments. The formulas are stated in `kernels/`."""
