"""The place at which a sampler is set up."""

from typing import NamedTuple

from pdjax.targets.frame import Frame


class Site(NamedTuple):
    """Where a plan is made: a frame, the bulk's distance from its centre, and what probes saw."""

    frame: Frame
    offset: float
    gaussian: bool
    shoulder: bool = False
