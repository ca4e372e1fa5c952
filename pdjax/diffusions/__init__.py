"""`cis`: continuous-time importance sampling for diffusions."""
