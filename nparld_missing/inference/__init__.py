"""Fit a `Design` with the kernels of `stats`, and derive its tests, comparisons and diagnostics."""
