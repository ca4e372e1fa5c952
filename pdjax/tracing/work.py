"""A rough count of a program's arithmetic, read from its jaxpr."""

import math
from typing import Any, NamedTuple

from jax.extend.core import jaxprs_in_params

from pdjax.tracing.graph import unclose

_TURNS = 2**10  # a guess at those of a `while`
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "dynamic_update_slice", "copy"}


class Work(NamedTuple):
    """A program's `operations`, and the numbers that they work on.

    `in_all` counts every turn of a loop, and the others its body once. `scattered` counts the
    places that are written to by index.
    """

    operations: int
    once: int
    in_all: int
    scattered: int


def _numbers(step: Any) -> int:
    name, made = step.primitive.name, sum(getattr(x.aval, "size", 0) for x in step.outvars)
    if name == "dot_general":
        (summed, _), _ = step.params["dimension_numbers"]
        return 2 * made * math.prod(step.invars[0].aval.shape[axis] for axis in summed)
    if name.startswith("scatter"):
        return step.invars[2].aval.size
    if name.startswith(("reduce", "arg")):
        return step.invars[0].aval.size
    return 0 if name in _FREE else made


def work_of(closed: Any) -> Work:
    """That of a jaxpr. Both sides of a branch count, and so does dead code."""
    operations = once = in_all = scattered = 0
    for step in unclose(closed)[0].eqns:
        name, parts = step.primitive.name, [*map(work_of, jaxprs_in_params(step.params))]
        turns = _TURNS if name == "while" else step.params["length"] if name == "scan" else 1
        # What a scatter or a reduction holds is only its rule for one pair of numbers.
        if not parts or name.startswith(("scatter", "reduce")):
            size = _numbers(step)
            index = step.invars[1].aval.shape[:-1] if name.startswith("scatter") else (0,)
            parts = [Work(1, size, size, math.prod(index))]
        for part in parts:
            operations, once = operations + part.operations, once + part.once
            in_all, scattered = in_all + turns * part.in_all, scattered + part.scattered
    return Work(operations, once, in_all, scattered)
