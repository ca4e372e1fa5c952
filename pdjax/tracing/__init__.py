"""Jaxprs: their graph, calls and constants. No other package touches JAX's internals."""
