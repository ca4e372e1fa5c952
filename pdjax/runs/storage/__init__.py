"""The file that a result is saved in, and what it records of pytrees and targets."""
