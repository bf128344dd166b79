"""Where the arithmetic runs: arrays, kernels, threads and ranks."""
