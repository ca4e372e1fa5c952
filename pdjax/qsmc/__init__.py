"""`scale`: quasi-stationary Monte Carlo, with its proposals and layers."""
