"""Pure kernels: `step` advances a fixed time, and failure is a status."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pdjax.bounds import Uncertifiable, mend
from pdjax.core import checks
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import Status, explain, flag
from pdjax.core.transformations import no_derivative
from pdjax.geometry.preconditioner import Preconditioner, product
from pdjax.geometry.rounding import NOTICED
from pdjax.mcmc import dynamics as motion
from pdjax.mcmc import family
from pdjax.mcmc.adjusted.kernel import Adjusted, Metropolis
from pdjax.mcmc.adjusted.schemes import first_step
from pdjax.mcmc.options import check_adjusted_rate, checked_route
from pdjax.mcmc.rate_bounds.base import RateBound
from pdjax.mcmc.rate_bounds.grid import GridBound
from pdjax.mcmc.rate_bounds.own import own_bound
from pdjax.mcmc.rate_bounds.segment import SegmentBound
from pdjax.mcmc.sampler import Sampler
from pdjax.pdmp import thinning
from pdjax.subsampling.gradient import Gradient
from pdjax.targets.layout import as_arrays
from pdjax.targets.posterior import Potential
from pdjax.tracing.values import is_traced

_LONGEST_MOVE = 2.0  # about a quarter of an orbit
_BOUNDS = {
    "auto": SegmentBound(),
    "certified": SegmentBound(),
    "grid": GridBound(),
    "metropolis": Metropolis(),
}


class State(NamedTuple):
    """A chain between steps. It holds no bound, so the density may change from step to step.

    Attributes:
        position: in the user's structure. It is NaN once the chain has failed.
        velocity: in whitened coordinates. The first step draws it.
        status: a `Status`. A failed chain stays failed.
        internal: what the sampler has learnt of the horizon, and its timers.
    """

    position: Any
    velocity: jax.Array
    status: jax.Array
    internal: Any


class Info(NamedTuple):
    """What one step did. `certified` says that its bounds, and continuity, were proved.

    For a Metropolis step, it says that no move diverged and that rounding could not decide one.
    """

    status: jax.Array
    certified: jax.Array
    proposals: jax.Array
    events: jax.Array
    refreshes: jax.Array
    violations: jax.Array


class Kernel(NamedTuple):
    """`init(position)` gives a state, and `step(key, state)` the next state and its info."""

    init: Callable[[Any], Any]
    step: Callable[[Any, Any], tuple[Any, Any]]


class Internal(NamedTuple):
    """`whitened` is kept only where a position cannot be mapped back to it."""

    started: jax.Array
    horizon: jax.Array
    since_refresh: jax.Array
    whitened: Any = None


def check_status(status: Any) -> None:
    """Raise `SamplingError`, with the cause and a remedy, if any of these statuses is not OK.

    Example:
        >>> import pdjax
        >>> pdjax.mcmc.check_status(pdjax.Status.OK)
    """
    failed = np.asarray(status)[np.asarray(status) != 0]
    if failed.size:
        raise SamplingError(
            f"{failed.size:,} of {np.size(status):,} statuses report failure. The first is "
            f"{Status(int(failed[0])).name}: {explain(failed[0])}."
        )


def number(name: str, value: Any, **options: bool) -> Any:
    """A positive scalar. One that is traced must be checked at run time, into the status."""
    if is_traced(value) and jnp.shape(value) == ():
        return value
    return checks.positive_number(name, value, **options)


def as_position(position: Any) -> Any:
    """A position with floating-point JAX arrays, all of one precision."""
    position = position if is_traced(position) else as_arrays(position, "position")
    position = jax.tree.map(jnp.asarray, position)
    if not sum(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError("`position` holds no parameter. Give it at least one number.")
    dtype = jnp.result_type(*jax.tree.leaves(position), float)
    return jax.tree.map(lambda leaf: leaf.astype(jnp.promote_types(dtype, jnp.float32)), position)


def flat_potential(log_density: Callable[[Any], Any], unravel: Any) -> Callable[[Any], jax.Array]:
    """−log π on the flat position."""

    def potential(free: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            value = jnp.asarray(log_density(unravel(free)), free.dtype)
        if value.shape != ():
            raise ValueError(f"The log-density must return a scalar; it gave shape {value.shape}.")
        return -value

    return potential


def start(dynamics: motion.Dynamics, position: Any, flat: jax.Array, whitened: Any = None) -> State:
    """A state whose velocity is yet to be drawn. `flat` gives the size and the precision."""
    shape = jax.eval_shape(dynamics.velocity, jax.random.key(0), flat).shape
    horizon, zero = (jnp.asarray(value, flat.dtype) for value in (0.3 / len(flat) ** 0.5, 0))
    internal = Internal(jnp.asarray(False), horizon, zero, whitened)
    return State(position, jnp.zeros(shape, flat.dtype), jnp.int32(0), internal)


def step_once(
    sampler: Sampler, key: Any, state: State, whitened: jax.Array
) -> tuple[jax.Array, State, Info]:
    """Run for one spacing from a whitened position. The caller puts the new one into the state."""
    started, horizon, since_refresh, _ = state.internal
    first, words = jax.random.split(checks.as_key(key))
    velocity = jnp.where(started, state.velocity, sampler.motion.velocity(first, whitened))
    loop = sampler.start(jax.random.key_data(words), whitened, velocity, horizon)
    until_refresh = jnp.maximum(loop.until_refresh - since_refresh, 0)
    loop = loop._replace(until_refresh=until_refresh, status=state.status)

    def phase(ran: thinning.Ran, outer: bool) -> thinning.Ran:
        with jax.default_matmul_precision("highest"):  # for a user's own bound or dynamics too
            after = sampler.advance(ran, 1, 2**31 - 1, outer)
        return after._replace(counts=jax.tree.map(jnp.add, ran.counts, after.counts))

    ran = thinning.Ran(loop, thinning.empty(sampler.kept(loop), 1), None, thinning.no_counts(loop))
    if sampler.radius is None:
        ran = phase(ran, False)
    else:
        # Two loops in turn. A `cond` would, under vmap, read all the rows at every step.
        ran = jax.lax.while_loop(
            lambda ran: (ran.draws.filled == 0) & (ran.loop.status == 0),
            lambda ran: phase(phase(ran, False), True),
            ran,
        )

    loop, (whitened, velocity) = ran.loop, ran.loop.state
    status = flag(loop.status, ~jnp.isfinite(whitened).all(), Status.NOT_FINITE)
    if isinstance(sampler, Adjusted):
        # There is no host to ask whether the density has mass beside a NaN, so any is a fault.
        status = flag(status, jnp.isfinite(loop.memory.undefined).all(), Status.UNDEFINED)
        blur = jnp.finfo(whitened.dtype).eps * jnp.abs(sampler._terms(loop.memory.height)).max()
        certified = (status == 0) & ~loop.memory.diverged & (blur < NOTICED)
    else:
        certified = (sampler.bound.name == "certified") & ~loop.memory.unproved & (status == 0)
        horizon = loop.memory.horizon
    timed = jnp.isfinite(sampler.refresh_period)
    since = jnp.where(timed, sampler.refresh_period - loop.until_refresh, 0).astype(whitened.dtype)
    internal = Internal(jnp.asarray(True), horizon, since)
    info = Info(status, certified, *(getattr(ran.counts, name) for name in Info._fields[2:]))
    # A chain left where it failed would pass for a draw.
    whitened = no_derivative(jnp.where(status == 0, whitened, jnp.nan))
    return whitened, State(None, velocity, status, internal), info


def _preconditioner(
    centre: Any, scale: Any, free: jax.Array
) -> tuple[Preconditioner, jax.Array, jax.Array]:
    """The preconditioner, the whitened position, and how far rounding can move that."""
    size, dtype = len(free), free.dtype
    centre = jnp.zeros_like(free) if centre is None else ravel_pytree(as_position(centre))[0]
    scale = jnp.asarray(1 if scale is None else scale, dtype)
    if centre.shape != (size,) or scale.shape not in [(), (size,), (size, size)]:
        raise ValueError(
            f"For {size} parameters, `centre` must be like the position, and `scale` a number or "
            f"of shape ({size},) or ({size}, {size}); got {centre.size} numbers and {scale.shape}."
        )
    full = jnp.broadcast_to(scale, scale.shape or (size,))
    preconditioner = Preconditioner(centre.astype(dtype), full)
    if scale.ndim == 2:
        widths = jnp.linalg.norm(scale, axis=1)
        inverse = jnp.linalg.inv(scale / widths[:, None]) / widths
        whitened = product(inverse, free - preconditioner.centre)
        blur = jnp.linalg.norm(inverse * (jnp.abs(preconditioner.centre) + widths), axis=1)
    else:
        whitened = (free - preconditioner.centre) / scale
        blur = 1 + jnp.abs(preconditioner.centre / scale)
    return preconditioner, whitened, jnp.finfo(dtype).eps * math.sqrt(size) * blur.max()


def _check_own(dynamics: motion.Dynamics, size: int, dtype: Any) -> None:
    try:
        with jax.ensure_compile_time_eval():
            motion.check(dynamics, size, dtype)
    except jax.errors.ConcretizationTypeError:
        pass  # It closes over traced values, so only its shapes could be checked.


@checks.known_options
def kernel(
    log_density: Callable[[Any], Any],
    *,
    method: Any = "bps",
    time: Any = 1.0,
    bound: Any = "auto",
    refresh_rate: Any = None,
    centre: Any = None,
    scale: Any = None,
    max_steps: int = 100_000,
    step_size: Any = None,
) -> Kernel:
    """A kernel that keeps the law ∝ exp(`log_density`), with no set-up and no tuning.

    It can be built and used inside `jit`, `vmap` and `scan`. The density may close over traced
    values, and `time`, `refresh_rate`, `centre` and `scale` may be traced. A kernel cannot change
    its route as it runs, so a density with jumps, edges or no provable bound needs
    bound="metropolis", and a `step_size` and `scale` that suit it.

    Args:
        method, bound: as for `pdjax.sample`.
        time: how long one `step` runs the process.
        refresh_rate: by default the dynamics' own, or else 1.
        centre, scale: the process runs on z, where the flat position is centre + scale·z. `centre`
            is like the position. `scale` is a number, a vector, or a matrix such as the Cholesky
            factor of the covariance. The defaults suit a z that is near N(0, I).
        max_steps: the most steps of the thinning loop in one `step`, past which it fails.
        step_size: for a Metropolis step, the size of the steps in a move. It may be traced. By
            default it shrinks with the number of parameters.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> kernel = pdjax.mcmc.kernel(log_density, method="bps", time=2.0)
        >>> def step(state, key):
        ...     state, info = kernel.step(key, state)
        ...     return state, state.position
        >>> keys = jax.random.split(jax.random.key(0), 2000)
        >>> state, draws = jax.lax.scan(step, kernel.init(jnp.zeros(2)), keys)
        >>> pdjax.mcmc.check_status(state.status)
        >>> round(float(jnp.exp(draws).mean()))
        3
    """
    if not callable(log_density):
        raise TypeError(
            f"`log_density` must be a function; got {type(log_density).__name__}. For a Model, "
            "use pdjax.sample_kernel."
        )
    dynamics, time = family.resolve(method), number("time", time)
    bound = checked_route(dynamics, bound)
    adjusted = isinstance(bound, str) and bound == "metropolis"
    if step_size is not None:
        step_size = number("step_size", step_size)
        if not adjusted:
            raise ValueError("`step_size` is for a Metropolis step. Pass bound='metropolis' too.")
    budget = min(checks.count("max_steps", max_steps), 2**31 - 1)
    if refresh_rate is not None:
        refresh_rate = number("refresh_rate", refresh_rate, allow_zero=True)
    period = math.inf if dynamics.refresh_period is None else dynamics.refresh_period
    own = dynamics.refresh_rate
    if adjusted:
        check_adjusted_rate(dynamics, refresh_rate)
        own = own or None  # Zig-Zag's rate of 0 suits only its continuous path.
    rates = refresh_rate, None if period == math.inf else 0.0, own, 1.0
    chosen = next(rate for rate in rates if rate is not None)

    def init(position: Any) -> State:
        position = as_position(position)
        return start(dynamics, position, ravel_pytree(position)[0])

    @jax.jit
    def step(key: Any, state: State) -> tuple[State, Info]:
        free, unravel = ravel_pytree(state.position)
        if isinstance(method, motion.Dynamics):
            _check_own(dynamics, len(free), free.dtype)
        potential: Any = mend(flat_potential(log_density, unravel))
        preconditioner, whitened, grain = _preconditioner(centre, scale, free)
        rate = jnp.asarray(chosen(len(free)) if callable(chosen) else chosen, free.dtype)
        size = first_step(dynamics, len(free)) if step_size is None else step_size
        valid = (time > 0) & (rate >= 0) & (size > 0)
        valid &= jnp.isfinite(time + rate + grain + whitened.sum())
        status = flag(state.status, ~valid, Status.NOT_FINITE)
        status = flag(status, ~jnp.isfinite(potential(free)), Status.OUTSIDE_SUPPORT)
        gradient = Gradient(Potential(potential, None), preconditioner)
        shared: Any = {"grain": grain, "refresh_period": period, "spacing": time, "budget": budget}

        def run(how: RateBound) -> tuple[jax.Array, State, Info]:
            kind, numbers = Sampler, shared | {"refresh_rate": rate}
            if adjusted:
                kind, length = Adjusted, jnp.minimum(time, min(period, _LONGEST_MOVE))
                numbers |= {"step": size, "length": length}
                numbers["refresh_rate"] = None if period < math.inf else rate
            sampler = kind(gradient, dynamics, how, **numbers)
            return step_once(sampler, key, state._replace(status=status), whitened)

        how = _BOUNDS[bound] if isinstance(bound, str) else own_bound(bound, 1.0, free.dtype)
        try:
            whitened, after, info = run(how)
        except Uncertifiable as error:
            if bound != "auto":
                raise
            warn(
                f"No bound can be certified through `{error.operation}`, so a grid is used, "
                "which may miss narrow features. For an exact kernel pass bound='metropolis'. "
                "Or check `info.violations`, or pass bound='grid'."
            )
            whitened, after, info = run(GridBound())
        return after._replace(position=unravel(preconditioner.locate(whitened))), info

    return Kernel(init, step)
