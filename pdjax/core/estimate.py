"""A Monte Carlo estimate with its error."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error, of the same shape."""

    value: Any
    standard_error: Any
