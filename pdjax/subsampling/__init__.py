"""Unbiased gradients and Laplacians from a few rows, with their bounds and the row table."""
