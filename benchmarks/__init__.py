"""Long studies and speed comparisons. Run each from the checkout, as `python -m benchmarks.NAME`."""
