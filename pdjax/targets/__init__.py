"""Models, constraints, flattening, the mode and whitening."""
