"""Errors, argument checks, random numbers and chunked passes."""
