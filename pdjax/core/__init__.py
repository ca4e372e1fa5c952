"""Errors, argument checks, random numbers, devices and compiling."""
