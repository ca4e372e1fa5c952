"""Piecewise deterministic processes: Poisson clocks, the thinning loop, paths and generators."""
