"""Densities and models, their constraints and their rows."""
