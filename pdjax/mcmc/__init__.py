"""Dynamics, their bounds, and pure kernels."""
