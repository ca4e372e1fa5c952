"""The `pdjax` command."""
