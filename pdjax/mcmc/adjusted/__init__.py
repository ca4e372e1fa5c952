"""Runs that need no bound: a reversible discretisation, and a Metropolis step on its end."""
