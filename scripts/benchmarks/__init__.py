"""The parts of benchmark.py. Each yields rows: what was measured, the figure, and a note."""
