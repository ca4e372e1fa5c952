"""The drivers behind `sample`, `scale` and `cis`, and their results."""
