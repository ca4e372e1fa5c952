"""Bounds on a sampler's event rate, one file for each kind."""
