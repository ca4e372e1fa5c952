"""`simulate`: run a generic process on the thinning loop, and keep its path."""

import collections
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable
from pdjax.core import checks
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import Status
from pdjax.pdmp import thinning
from pdjax.pdmp.path import Path
from pdjax.pdmp.process import Process, own_bound, rules, settle
from pdjax.tracing.compiling import compiled

_STEPS = 2**12  # in one call of the loop
_HOPELESS = 1000  # times the budget that the present pace would need

_CAUSES = {
    Status.BOUND_VIOLATED: (
        "the rate exceeded its bound, which would bias the path. Raise your bound or shorten its "
        "horizon. If it was certified, rounding has broken it: use float64"
    ),
    Status.NOT_FINITE: (
        "the state, the rate, the bound or the waiting time is NaN, or the rate is negative or "
        "infinite, or the time to a `boundary` is negative. Clip the rate at 0, give inf for a "
        "surface that is behind, and check that the flow stays in its domain"
    ),
    Status.STALLED: (
        "no finite bound on the rate could be found, however short the segment. Give `bound` or "
        "`invert`, and check that the flow stays in the rate's domain"
    ),
    Status.OUT_OF_BUDGET: (
        "time passes too slowly to reach the end within `max_steps`. The process may explode, or "
        "its bound may be very loose or have no horizon left, or `hit` may leave it on its "
        "`boundary`. If not, raise `max_steps`"
    ),
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulated(Path):
    """A `Path` with `diagnostics`: the `method` used, `proposals`, `events` and `violations`."""

    diagnostics: dict[str, Any] = dataclasses.field(default_factory=dict)


def _run(process: Process, how: str, capacity: int, longest: Any, loop: thinning.Loop) -> Any:
    skeleton = thinning.empty((loop.since_record, loop.state), capacity)
    return thinning.run(
        rules(process, how, longest),
        thinning.Ran(loop, thinning.empty((), 1), skeleton),
        lambda stream, _: thinning.draw_noise(stream, longest.dtype),
        spacing=1.0,
        draws=1,
        steps=_STEPS,
        budget=2**31 - 1,
    )


def _program(process: Process, capacity: int, state: Any, time: float, key: Any, dtype: Any) -> Any:
    """How events are found, the compiled loop, and its state at the start."""
    words, pieces = jax.random.bits(key, (2,), jnp.uint32), 1
    how = process.bound if isinstance(process.bound, str) else "user"
    how = how if process.invert is None else "inversion"
    if how == "user":
        pieces = jax.eval_shape(lambda z: own_bound(process, z).as_pieces(dtype), state).shape[1]

    def build(how: str) -> Any:
        longest = dtype.type(min(time, process.horizon or (1.0 if how == "grid" else time)))
        loop = thinning.start(
            state, min(longest, dtype.type(1)), words, time, np.inf, dtype, pieces
        )
        program = compiled(_run, (process, how, capacity), longest, loop)
        return how, functools.partial(program, longest), loop

    try:
        return build("certified" if how == "auto" else how)
    except Uncertifiable as error:
        if how != "auto":
            raise
        warn(
            f"No bound on the rate can be certified through `{error.operation}`, so a grid is "
            "used, which may miss narrow peaks. Give `bound` or `invert`, or pass bound='grid' "
            "with a short `horizon` to accept this."
        )
        return build("grid")


@functools.partial(jax.jit, static_argnums=0)
def _inversion_errors(process: Process, states: Any, levels: jax.Array) -> jax.Array:
    """For each state, the relative gap between a level and ∫λ up to its inverse."""

    def gap(state: Any, level: jax.Array) -> jax.Array:
        assert process.invert is not None
        wait = jnp.asarray(process.invert(state, level), level.dtype)
        if process.boundary is not None:
            wait = jnp.where(wait < process.boundary(state), wait, jnp.inf)
        times = wait * (jnp.arange(1024, dtype=level.dtype) + 0.5) / 1024
        rates = jax.vmap(lambda time: process.rate(process._moved(state, time)))(times)
        # The midpoint rule's own error is within one cell times the rate's variation.
        slack = wait / 1024 * jnp.abs(jnp.diff(rates)).sum()
        return jnp.where(wait < jnp.inf, (jnp.abs(rates.mean() * wait - level) - slack) / level, 0)

    return jax.vmap(gap)(states, levels)


def _review(process: Process, path: Simulated, dtype: Any) -> None:
    found = path.diagnostics
    if found["violations"]:
        warn(
            f"The grid bound was below the rate at {found['violations']:,} of "
            f"{found['proposals']:,} proposals, so the path may be biased. Shorten `horizon`."
        )
    if process.invert is not None:
        index = np.linspace(0, len(path.times) - 1, 16).astype(int)
        states = jax.tree.map(lambda leaf: leaf[index], path.positions)
        errors = _inversion_errors(process, states, np.resize(np.array([0.3, 2], dtype), 16))
        if (worst := float(np.nan_to_num(errors).max())) > 0.02:
            warn(
                f"`invert` disagrees with `rate` by {worst:.0%}: the rate's integral up to "
                "invert(state, e) must be e. The path follows `invert`."
            )


@checks.known_options
def simulate(
    process: Process,
    state: Any,
    time: float,
    *,
    key: Any,
    start_time: float = 0.0,
    max_steps: int = 10**8,
) -> Simulated:
    """The `Path` of a process over `time`, from `state` at `start_time`.

    Its positions are whole states, and its last segment is cut at the end. To go on, start from
    `path.at(path.times[-1])` with a new key.

    Events are found by thinning (Lewis and Shedler, 1979), unless the process has an `invert`.

    Raises:
        SamplingError: if a bound fails, a value is not finite, or `max_steps` or memory runs out.
            Its `partial` is the path up to the last jump, if there was one.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from pdjax import pdmp
        >>> bursts = pdmp.Process(  # its stationary law is Gamma(3)
        ...     flow=lambda x, t: x * jnp.exp(-t),
        ...     rate=lambda x: 3.0,
        ...     jump=lambda key, x: x + jax.random.exponential(key),
        ... )
        >>> path = pdmp.simulate(bursts, 3.0, 2000, key=jax.random.key(0))
        >>> round(float(path.after(10).mean()))
        3
    """
    time, key = checks.positive_number("time", time), checks.as_key(key)
    start_time = checks.positive_number("start_time", start_time, allow_zero=True)
    max_steps = checks.count("max_steps", max_steps)
    state, dtype = settle(process, state)
    state = jax.device_get(state)
    width = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
    capacity = int(np.clip(2**20 // width, 16, _STEPS // 2))
    how, program, loop = _program(process, capacity, state, time, key, dtype)
    times, kept = [np.zeros(1)], [jax.tree.map(lambda leaf: leaf[None], state)]
    counts: collections.Counter[str] = collections.Counter(proposals=0, events=0, violations=0)
    now, steps, cause, ended = 0.0, 0, None, False
    while not ended and cause is None:
        # The host keeps the clock in float64, and the loop sees only what is left of it.
        left = dtype.type(max(time - now, 0))
        loop = loop._replace(until_draw=left, since_record=dtype.type(0), steps=np.int32(0))
        loop, made, (filled, (gaps, states)), counted = jax.device_get(program(loop))
        ended, taken = bool(made.filled), int(counted.steps)
        states = jax.tree.map(lambda leaf, end=filled: leaf[:end].copy(), states)
        clock = np.cumsum(np.append(gaps[:filled], loop.since_record), dtype=np.float64)
        counts.update({name: int(getattr(counted, name)) for name in counts})
        steps += taken
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states)):
            cause = _CAUSES[Status.NOT_FINITE]
            break
        if filled:
            times.append(np.minimum(now + clock[:-1], time))
            kept.append(states)
        now += clock[-1]
        hopeless = steps > 32 * _STEPS and (time - now) * taken > _HOPELESS * max_steps * clock[-1]
        if loop.status:
            cause = _CAUSES[Status(int(loop.status))]
        elif not ended and (steps >= max_steps or hopeless):
            cause = _CAUSES[Status.OUT_OF_BUDGET]
        elif not ended and 2 * (width + 8) * counts["events"] > checks.memory_limit():
            cause = (
                "the path would take over a quarter of this machine's memory. Simulate shorter "
                "segments, each from the end of the last"
            )
    if cause is None:
        times[-1][-1] = time
    path = Simulated(
        start_time + np.concatenate(times),
        jax.tree.map(lambda *parts: np.concatenate(parts), *kept),
        process._moved,
        diagnostics={"method": how, **counts},
    )
    if cause is not None:
        where = jax.tree.map(lambda leaf: np.array2string(leaf, threshold=12), loop.state)
        message = f"The process failed near time {start_time + now:g}, at {where}: {cause}."
        raise SamplingError(message, path if path.duration > 0 else None)
    _review(process, path, dtype)
    return path
