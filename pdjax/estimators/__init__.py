"""Unbiased gradients and Laplacians, each with its envelope."""
