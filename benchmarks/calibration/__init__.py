"""Simulation-based calibration of `sample` and `scale`."""
