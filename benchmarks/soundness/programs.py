"""Whole programs, given to `enclose` as a user would give them, and run without compiling."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.soundness import judging
from benchmarks.soundness.operations import OPERATIONS, REFUSED
from benchmarks.soundness.uncompiled import run
from pdjax.bounds import Uncertifiable, enclose

REGIONS = 48
# An instruction applies the named operation to the latest result and to an earlier one.
Instruction = tuple[str, int]


def draw_program(
    rng: np.random.Generator, names: Sequence[str] = (*OPERATIONS,)
) -> list[Instruction]:
    return [(str(rng.choice(names)), int(rng.integers(i + 2))) for i in range(rng.integers(2, 7))]


def as_function(program: Sequence[Instruction]) -> Callable[..., Any]:
    def function(z: Any, offset: Any, weights: Any, constants: Any) -> Any:
        results = [*(offset + weights @ z)]
        for (name, other), constant in zip(program, constants, strict=False):
            results.append((OPERATIONS | REFUSED)[name](results[-1], results[other], constant))
        return results[-1]

    return function


def check(function: Callable[..., Any], rng: np.random.Generator) -> Counter[str]:
    """Compare `enclose` with autodiff on random regions and constants, in both precisions."""
    regions, constants = judging.draw_regions(rng, REGIONS), judging.draw_constants(rng, REGIONS, 7)
    directions = np.broadcast_to(regions.directions, regions.points.shape)
    lines = [x.reshape(-1, 2) for x in (regions.points, directions)]
    arguments = regions.offset, regions.weights, constants
    repeated = [np.repeat(x, len(lines[0]) // REGIONS, 0) for x in arguments]

    def along(point: Any, direction: Any, *args: Any) -> Any:
        return judging.derivatives(lambda t: function(point + t * direction, *args), point.dtype)

    truth, bounds = {}, {}
    for precision in judging.PRECISIONS:
        with jax.enable_x64(precision == "float64"):
            found = run(jax.vmap(along), *(x.astype(precision) for x in (*lines, *repeated)))
            truth[precision] = found.reshape(*directions.shape[:3], 4, 3)
            inputs = (x.astype(precision) for x in (regions.center, regions.radius, *arguments))
            bounds[precision] = run(jax.vmap(partial(enclose, function, thorough=True)), *inputs)
    counts: Counter[str] = Counter()
    for precision, enclosure in bounds.items():
        failures = judging.judge(enclosure, truth, regions.points, precision)
        judging.tally(counts, enclosure, failures, judging.unsteady(truth))
    return counts


def is_refused(rng: np.random.Generator) -> bool:
    """Whether a random program is refused, by name, once an operation with no rule is in it."""
    program, name = draw_program(rng), str(rng.choice([*REFUSED]))
    program.insert(int(rng.integers(len(program) + 1)), (name, 0))
    function = jax.jit(as_function(program))
    arguments = jnp.ones((2, 3)), jnp.ones((2, 3, 2)), jnp.ones((7, 3))
    try:
        jax.eval_shape(lambda z: enclose(function, z, 1.0, *arguments), jnp.zeros(2))
    except Uncertifiable as refusal:
        return refusal.operation == name
    return False
