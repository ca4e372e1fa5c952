"""`cis`: expectations and transition densities of a diffusion, with no discretisation bias."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks, devices, hosts
from pdjax.core.errors import SamplingError, warn
from pdjax.core.estimate import Estimate
from pdjax.core.status import Status, flag
from pdjax.diffusions import soundness
from pdjax.diffusions.euler import Diffusion
from pdjax.diffusions.model import Shape, check_indices, is_traced, read_diffusion, scalar
from pdjax.diffusions.move import Aim, Particle, simulate
from pdjax.diffusions.precision import check_precision
from pdjax.runs.diagnostics import Diagnostics
from pdjax.smc import loop, weights

_FEW = 128  # coordinates of all the particles, below which the CPU is the faster


@dataclasses.dataclass(frozen=True)
class CisDiagnostics(Diagnostics):
    """Totals over the particles of a `cis` run. `.density` makes runs of its own.

    Attributes:
        certified: whether the coefficients were proved smooth wherever the particles went.
        smoothness: what was proved of them, or what stood in the way.
        violations, rows_read: always 0, since no bound is used, and no data.
        proposals, events: the Euler steps, and the events between them.
        negative_weights, sign_ratio, effective_size: their number, Σw/Σ|w|, and (Σ|w|)²/Σw².
        tail_index: Hill's estimate for the weights. Above ½, their variance is in doubt.
        useful_lanes: the share of the vectorised work that moved a particle.
        rate: how the event rate was set.
    """

    certified: bool
    smoothness: str
    violations: int
    proposals: int
    events: int
    rows_read: int
    negative_weights: int
    sign_ratio: float
    effective_size: float
    tail_index: float
    useful_lanes: float
    rate: str
    setup_device: str
    loop_device: str


class _Problem(NamedTuple):
    model: Diffusion
    start: jax.Array
    events: jax.Array | None


class _Cloud(NamedTuple):
    run: loop.Advanced
    where: jax.Array  # the position at fault, if the run failed
    tail_index: jax.Array
    gradient_factor: jax.Array  # NaN if derivatives would be biased, else 1


@functools.partial(jax.jit, static_argnames=["particles", "budget", "differentiable", "axis_name"])
def _cloud(key: jax.Array, problem: _Problem, aim: Aim | None, **options: Any) -> _Cloud:
    model, start, events = problem
    centre = start if aim is None else aim.end
    with jax.default_matmul_precision("highest"):
        run = simulate(key, model, start, events, aim, **options)
        rough, place = soundness.roughness(model, start, centre, run.state, order=0)
        biased = (
            soundness.roughness(model, start, centre, run.state, 1)[0]
            if options["differentiable"]
            else False
        )
    where = jnp.where(run.status == 0, place, centre + run.state.offset[run.culprit])
    status = flag(run.status, rough, Status.NOT_SMOOTH)
    status = flag(status, weights.unusable(run.log_weight), Status.BAD_WEIGHTS)
    factor = jnp.where(biased, jnp.nan, 1).astype(start.dtype)
    return _Cloud(run._replace(status=status), where, soundness.tail_index(run.log_weight), factor)


def _shared_cloud(options: tuple[tuple[str, Any], ...], *args: Any) -> _Cloud:
    return _cloud(*args, differentiable=False, axis_name=devices.AXIS, **dict(options))


def _guarded(value: jax.Array, error: jax.Array, status: jax.Array, factor: jax.Array) -> Estimate:
    # A product, not a `where`, so that failure reaches the gradient too.
    spoil = jnp.where(status == 0, 1, jnp.nan).astype(value.dtype)
    value = soundness.guard_gradient(value * spoil, factor.astype(value.dtype))
    return Estimate(value, jax.lax.stop_gradient(error) * spoil)


def _standard_error(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """That of the mean, and the share of the variance that comes from the largest term."""
    terms = jax.lax.stop_gradient(terms - terms.mean(axis=0))
    largest = jnp.max(jnp.abs(terms), axis=0)
    squares = jnp.sum((terms / jnp.where(largest > 0, largest, 1)) ** 2, axis=0)
    error = largest * jnp.sqrt(squares / (len(terms) * (len(terms) - 1.0)))
    return error, jnp.where(largest > 0, 1 / squares, 0)


@jax.jit
def _average(weight: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean of W·f - (W - 1)·c, where c is the mean of f over the other particles.

    It is unbiased because E[W] = 1, and its error does not grow if a constant is added to f.
    Also gives its standard error and, where terms are heavy-tailed, the largest one's share.
    """
    size = len(values)
    weight = weight.reshape((size,) + (1,) * (values.ndim - 1))
    centre = values[0] + (values - values[0]).mean(axis=0)
    value = centre + ((weight - 1) * (values - centre)).sum(axis=0) / (size - 1)
    terms = weight * (values - centre)
    error, share = _standard_error(terms)
    # The index alone would mistake the two levels of an indicator for a heavy tail.
    tails = jax.vmap(soundness.tail_index, 1)(jnp.log(jnp.abs(terms)).reshape(size, -1))
    return value, error, jnp.where(tails > soundness.HEAVY_TAIL, share.ravel(), 0)


class CisResult:
    """Weighted particles at the horizon: E[w·f(position)] = E f(X_t), and E[w] = 1.

    Outside JAX transformations a failure raises `SamplingError`, and doubt draws a
    `SamplingWarning`. Inside them a failure makes every estimate NaN, and `status` says why.
    """

    def __init__(
        self,
        key: jax.Array,
        problem: _Problem,
        shape: Shape,
        placement: devices.Placement,
        **options: Any,
    ) -> None:
        self._placement = placement
        self._problem, self._shape, self._options = problem, shape, options
        free_key, self._guided_key = jax.random.split(key)
        self._free = self._run(free_key, None)
        self._proof: str | None = None
        if not is_traced(self._free):
            if self.status == Status.OK:
                check_precision(*problem[:2], self._free.run.state.offset, shape.names)
            self._proof = self._judge(self._free, problem.start, "")
            self._check_mass()

    def _run(self, key: jax.Array, aim: Aim | None) -> _Cloud:
        args = key, self._problem, aim
        if not is_traced(args):
            args = devices.unbound(args)
        with devices.using(self._placement.loop):
            if (mesh := devices.mesh()) is not None and not is_traced(args):
                hosts.check_same("their key or diffusion", lambda: (args, self._options))
                return hosts.everywhere(mesh, _shared_cloud, (tuple(self._options.items()),), *args)
            differentiable = is_traced((self._problem, aim and aim.end))
            return _cloud(*args, differentiable=differentiable, **self._options)

    def _describe(self, where: jax.Array) -> str:
        return self._shape.describe(where, soundness.suspicion(*self._problem[:2], where))

    def _judge(self, cloud: _Cloud, centre: jax.Array, context: str) -> str:
        """Raise or warn as the run deserves, and say whether smoothness was proved."""
        if cloud.run.status != Status.OK:
            place, advice = self._describe(cloud.where), soundness.advice(cloud.run.status)
            raise SamplingError(f"cis failed{context} near {place}: {advice}.")
        state: Particle = cloud.run.state
        proof, doubtful = soundness.prove_smooth(self._problem.model, centre, state)
        if doubtful:
            warn(
                "The drift or diffusion switches between branches near the particles. No jump "
                "in the drift or kink in σσᵀ was found, but one would bias the result. Write "
                "them with smooth operations to be sure."
            )
        if not cloud.tail_index <= soundness.HEAVY_TAIL:
            warn(
                f"The weights{context} are heavy-tailed (tail index {cloud.tail_index:.2f}; the "
                f"variance is finite below 0.5), so do not believe the standard errors. "
                + soundness.REMEDY
            )
        return proof

    def _check_mass(self) -> None:
        weight = np.asarray(self.weights, np.float64)
        mean, error = weight.mean(), weight.std(ddof=1) / math.sqrt(weight.size)
        if self._free.tail_index <= soundness.HEAVY_TAIL and abs(mean - 1) > 6 * error + 1e-4:
            warn(
                f"The mean weight is {mean:.3g} ± {error:.1g} and should be 1, so the weights are "
                f"heavy-tailed, or the process explodes. {soundness.REMEDY}"
            )

    @property
    def status(self) -> jax.Array:
        """0 if the run succeeded, else a `pdjax.core.status.Status`. It survives `jit`."""
        return self._free.run.status

    @property
    def positions(self) -> Any:
        """The particles, like `start` with a leading axis. Unweighted, they are biased."""
        return self._shape.unflatten(self._problem.start + self._free.run.state.offset)

    @property
    def weights(self) -> jax.Array:
        """The signed weights, of shape (particles,)."""
        run = self._free.run
        return run.sign * jnp.exp(run.log_weight) * jnp.where(run.status == 0, 1, jnp.nan)

    @property
    def diagnostics(self) -> CisDiagnostics:
        run, events = self._free.run, self._problem.events
        if self._proof is None:
            raise ValueError("`diagnostics` needs a run outside jit, vmap and grad; see `status`.")
        return CisDiagnostics(
            certified=self._proof == "proved",
            smoothness=self._proof,
            violations=0,
            proposals=loop.total(run.counts["moves"]),
            events=loop.total(run.counts["events"]),
            rows_read=0,
            negative_weights=int(jnp.sum(run.sign < 0)),
            sign_ratio=float(weights.sign_ratio(run.log_weight, run.sign)),
            effective_size=float(weights.effective_size(run.log_weight)),
            tail_index=float(self._free.tail_index),
            useful_lanes=loop.useful_share(run.counts),
            rate="singular, " + ("set by the local coefficients" if events is None else "fixed"),
            **self._placement.described(),
        )

    def expectation(self, f: Callable[[Any], Any]) -> Estimate:
        """An unbiased estimate of E f(X_t), and its standard error, both shaped like f(x).

        First derivatives are unbiased if f is continuous. Where a jump in f is found, they are
        NaN. A parameter that f only compares with has derivative 0 in JAX, and cannot be checked.
        """
        points = self._problem.start + self._free.run.state.offset

        def flat(x: jax.Array) -> Any:
            with jax.default_matmul_precision("highest"):
                value = f(self._shape.unflatten(x))
            value = jnp.asarray(value) if isinstance(value, list) else value
            return jax.tree.map(lambda v: jnp.asarray(v, jnp.result_type(v, x.dtype)), value)

        leaves, structure = jax.tree.flatten(jax.vmap(flat)(points))
        estimates = [
            self._estimate(lambda x, k=k: jax.tree.leaves(flat(x))[k], points, values)  # type: ignore[misc]
            for k, values in enumerate(leaves)
        ]
        parts = zip(*estimates, strict=True)
        return Estimate(*(jax.tree.unflatten(structure, part) for part in parts))

    def _estimate(self, f: Callable[..., Any], points: jax.Array, values: jax.Array) -> Estimate:
        value, error, share = _average(self.weights, values)
        if is_traced(value):
            factor = self._free.gradient_factor
            if is_traced((self._problem, values)):
                spread = jnp.std(jax.lax.stop_gradient(values), axis=0)
                jumps = soundness.function_jumps(lambda x: f(x) / spread, points)
                factor = jnp.where(jumps, jnp.nan, factor)
            return _guarded(value, error, self.status, factor)
        if not np.isfinite(value).all():
            worst = np.argmax(
                np.nan_to_num(np.abs(values), nan=np.inf).reshape(len(points), -1).max(1)
            )
            raise SamplingError(
                f"`f` is NaN or overflows at {self._describe(points[worst])}. Particles "
                "can land where the process itself cannot, so make `f` finite everywhere."
            )
        if np.max(share, initial=0) > max(0.15, 5 / math.sqrt(len(points))):
            warn(
                f"One particle gives {np.max(share):.0%} of this estimate's variance: w·f is "
                f"heavy-tailed, so do not believe the standard error. {soundness.REMEDY}"
            )
        return Estimate(value, error)

    def density(self, y: Any) -> Estimate:
        """An unbiased estimate of the transition density at `y`, and its standard error.

        `y` is shaped like `start`, with any leading axes. Each point gets a run of its own, in
        which the particles are guided to it.
        """
        ends = self._shape.flatten("y", y)
        batch, ends = ends.shape[:-1], ends.reshape(-1, self._shape.size)
        pilot = jax.lax.stop_gradient(self._problem.start + self._free.run.state.offset[:1024])
        keys = jax.random.split(self._guided_key, len(ends))

        def one(key: jax.Array, end: jax.Array) -> Estimate:
            cloud = self._run(key, Aim(end, pilot))
            if not is_traced(cloud):
                self._judge(cloud, end, f" on the way to {self._shape.describe(end, abs(end))}")
            return _density(cloud)

        if len(ends) and not is_traced((self._free, ends)):
            each = [one(key, end) for key, end in zip(keys, ends, strict=True)]
            stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
        else:
            stacked = jax.lax.map(lambda pair: one(*pair), (keys, ends))
        return Estimate(*(part.reshape(batch) for part in stacked))


@jax.jit
def _density(cloud: _Cloud) -> Estimate:
    run = cloud.run
    terms = run.sign * weights.relative(run.log_weight)
    scale = jnp.exp(jax.lax.stop_gradient(run.log_weight.max()))
    error = scale * _standard_error(terms)[0]
    return _guarded(scale * terms.mean(), error, run.status, cloud.gradient_factor)


@checks.known_options
def cis(
    drift: Callable[[Any], Any],
    diffusion: Callable[[Any], Any],
    start: Any,
    time: Any,
    *,
    key: Any,
    particles: int = 10_000,
    events: Any = None,
    max_events: int = 4096,
    device: Any = "auto",
) -> CisResult:
    """The law at `time` of dX = drift(X)dt + diffusion(X)dB from `start`, as weighted particles.

    `drift(x)` has shape (d,), and `diffusion(x)` is σ, of shape (d, m). The drift must be
    continuous, and σσᵀ positive definite and continuously differentiable, wherever a Gaussian
    step can go. Each particle takes Euler steps at random times, and its weight removes their
    bias. By default the steps follow the local coefficients; `events` fixes their mean number.
    A particle that needs more than `max_events` fails the run. `device` is as for `sample`.

    `jit`, `vmap` and `grad` work through `.expectation` and `.density`, for `start`, `time` and
    whatever the coefficients close over. Derivatives need one more order of smoothness.

    An event of rate λ multiplies the weight by 1 + ρ/λ. Here ρ = (L*q − ∂q/∂s)/q, for the Euler
    step's density q and the diffusion's forward operator L*. See Fearnhead, Łatuszyński, Roberts
    and Sermaidis (2017).

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> run = pdjax.cis(lambda x: -x, lambda x: 1.0, 1.0, 0.5, key=jax.random.key(0))
        >>> print(f"{run.expectation(lambda x: x).value:.1f}")  # exp(−0.5)
        0.6
    """
    key, shape = checks.as_key(key), Shape(start)
    particles = checks.count("particles", particles, minimum=2)
    budget = checks.count("max_events", max_events)
    placement = devices.place(device).for_loop(small=particles * shape.size < _FEW)
    with devices.using(placement.setup):
        model = read_diffusion(drift, diffusion, time, shape)
        events = None if events is None else scalar("events", events, shape)
        problem = _Problem(model, shape.flatten("start", start), events)
        if not is_traced(problem):
            check_indices(model, problem.start)

    entries = math.prod(jax.eval_shape(model.noise, problem.start).shape)
    words = 32 + 16 * shape.size + 8 * entries
    if is_traced(problem):
        words += 2 * math.isqrt(budget) * (5 + 4 * shape.size)
    size = particles * words * shape.dtype.itemsize
    with devices.using(placement.loop):
        remedy = "Use fewer `particles`, and average several runs."
        devices.fits_in_memory("The particles", size, remedy)
    with devices.using(placement.setup):
        return CisResult(key, problem, shape, placement, particles=particles, budget=budget)
