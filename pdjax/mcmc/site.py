"""The place at which a sampler is set up."""

from typing import NamedTuple

from pdjax.geometry.preconditioner import Preconditioner


class Site(NamedTuple):
    """Where a plan is made."""

    preconditioner: Preconditioner
    offset: float
    gaussian: bool
    slow_decay: bool = False
