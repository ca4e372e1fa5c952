"""Certified bounds on a JAX function and its derivatives over a ball, derived from its jaxpr."""

from pdjax.bounds.interpreter import Enclosure, enclose
from pdjax.bounds.mending import mend
from pdjax.bounds.registry import Uncertifiable, register_rule

__all__ = ["Enclosure", "Uncertifiable", "enclose", "mend", "register_rule"]
