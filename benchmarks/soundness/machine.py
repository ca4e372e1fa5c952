"""Many programs at once, on a register machine that compiles each operation just once.

A register holds the interpreter's bounds for one value, and beside them that value's Taylor
coefficients at the test points. Patterns that span two instructions are never seen here, which
is why whole programs are checked too.
"""

from collections import Counter
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.soundness import judging
from benchmarks.soundness.operations import OPERATIONS
from pdjax.bounds.interpreter import interpret, report
from pdjax.bounds.values import SIZES, Bound
from pdjax.tracing.graph import trace

LENGTH = 5
LANES = 128  # programs that run one operation together
BLOCK = LANES * len(OPERATIONS)
_FIELDS = ("lower", "upper", *SIZES)


@cache
def _compiled(name: str) -> Any:
    operation = OPERATIONS[name]

    def bound(a: Any, b: Any, constant: Any, radius: Any) -> tuple[Any, Any]:
        inputs = [Bound(*x[:-2], slope=x[-2:], radius=radius) for x in (a, b)]
        (u,) = interpret(trace(operation, *[constant] * 3), [*inputs, constant])
        zeros = jnp.zeros_like(a)
        fields = [zeros[0] if getattr(u, n) is None else getattr(u, n) for n in _FIELDS]
        return jnp.vstack([*fields, zeros[:2] if u.slope is None else u.slope]), report(u.flat)

    def along(a: Any, b: Any, constant: Any) -> Any:
        def curve(t: Any) -> Any:
            return operation(_polynomial(a, t), _polynomial(b, t), constant)

        return judging.derivatives(curve, a.dtype)

    def step(bounds: Any, series: Any, constant: Any, radius: Any) -> Any:
        expand = jax.vmap(along, (0, 0, None))
        return *bound(*bounds, constant, radius), expand(*series, constant)

    # Compiling is most of the cost, and this halves it.
    return jax.jit(jax.vmap(step), compiler_options={"xla_backend_optimization_level": 0})


@jax.custom_jvp
def _polynomial(series: Any, t: Any) -> Any:
    """A curve at t = 0 with these derivatives. Written out, 0 * inf would spoil the value."""
    return series[0]


_polynomial.defjvps(None, lambda dt, _, series, t: dt * _polynomial(series[1:], t))


def run_block(rng: np.random.Generator) -> Counter[str]:
    """Check BLOCK programs of LENGTH instructions, after every instruction."""
    regions = judging.draw_regions(rng, BLOCK)
    bounds, series = {}, {}
    for precision in judging.PRECISIONS:
        bounds[precision], series[precision] = _start(regions, precision)
    counts: Counter[str] = Counter(programs=BLOCK)
    everyone, shaky = np.arange(BLOCK), np.zeros(BLOCK, bool)
    for latest in range(1, LENGTH + 1):
        sources = np.stack([np.full(BLOCK, latest), rng.integers(latest + 1, size=BLOCK)], 1)
        constants = judging.draw_constants(rng, BLOCK)
        for name, lanes in zip(
            OPERATIONS, rng.permutation(everyone).reshape(-1, LANES), strict=True
        ):
            reads, enclosures, truth = (lanes[:, None], sources[lanes]), {}, {}
            for precision in judging.PRECISIONS:
                inputs = bounds[precision][reads], series[precision][reads]
                with jax.enable_x64(precision == "float64"):
                    outputs = _compiled(name)(*inputs, constants[lanes], regions.radius[lanes])
                written, enclosures[precision], found = jax.device_get(outputs)
                bounds[precision][lanes, latest + 1] = written
                series[precision][lanes, latest + 1] = found
                truth[precision] = found.reshape(LANES, judging.DIRECTIONS, judging.POINTS, 4, 3)
            shaky[lanes] |= judging.unsteady(truth)
            for precision, enclosure in enclosures.items():
                failures = judging.judge(enclosure, truth, regions.points[lanes], precision)
                judging.tally(counts, enclosure, failures, shaky[lanes])
                claims = [claim for claim, x in failures.items() if x[~shaky[lanes]].any()]
                counts.update(f"{name}, {precision}: {claim}" for claim in claims)
    return counts


def _start(regions: judging.Regions, precision: str) -> tuple[np.ndarray, np.ndarray]:
    center, _, offset, weights, points, directions = (x.astype(precision) for x in regions)
    bounds = np.zeros((BLOCK, LENGTH + 2, len(_FIELDS) + 2, 3), precision)
    bounds[:, :2, :2] = (offset + np.einsum("nijk,nk->nij", weights, center))[:, :, None]
    bounds[:, :2, -2:] = weights.swapaxes(2, 3)
    series = np.zeros((BLOCK, LENGTH + 2, *points.shape[1:3], 4, 3), precision)
    series[:, :2, ..., 0, :] = (
        np.einsum("nijk,ndpk->nidpj", weights, points) + offset[:, :, None, None]
    )
    series[:, :2, ..., 1, :] = np.einsum("nijk,ndpk->nidpj", weights, directions)
    return bounds, series.reshape(BLOCK, LENGTH + 2, -1, 4, 3)
