"""`scale`: the posterior as the long-run law of a population of weighted diffusions."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from pdjax.core import checks, devices, randomness
from pdjax.core.errors import SamplingWarning, warn
from pdjax.qsmc import particles as population
from pdjax.qsmc.diagnostics import ScaleDiagnostics
from pdjax.qsmc.kernel import ScaleKernel, State, make_kernel
from pdjax.qsmc.options import read_options
from pdjax.qsmc.record import Record, Room, whole_times
from pdjax.qsmc.result import ScaleResult
from pdjax.qsmc.run import ParticleRun, placed, tune
from pdjax.qsmc.setup import set_up
from pdjax.runs.driver import Journal, drive
from pdjax.runs.limits import Limits
from pdjax.runs.setup import Setup, flatten_many, prepared

_PARTICLES = 1024
_PILOT = 2**12  # particles, which tune for a CPU's much larger population
_SLOW = 1e11  # rows times parameters


def _start(kernel: ScaleKernel, key: jax.Array, count: int, given: np.ndarray | None) -> State:
    """The first particles: the user's, or draws from the Laplace approximation."""
    layout, geometry, free = kernel.posterior.layout, kernel.geometry, given
    if free is None:
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        free = geometry.bulk.to_free(generator.standard_normal((count, layout.size)))
    whitened = geometry.preconditioner.to_whitened(free[:: len(free) // count][:count])
    state = population.started(kernel, whitened.astype(layout.dtype))
    if given is not None and not (finite := np.isfinite(state.population.state.anchor)).all():
        raise ValueError(
            f"The density's derivatives are not finite at `initial_particles[{finite.argmin()}]`."
            " Start every particle inside the support, and nearer the mode."
        )
    return state


def _warn_if_slow(kernel: ScaleKernel, particles: int, time: float) -> None:
    estimator, size = kernel.setup.estimator, kernel.posterior.layout.size
    if estimator.order is None or (estimator.reach is not None and estimator.reach < size**0.5):
        rows = 3 * particles * time * float(kernel.setup.rates.floor) * kernel.posterior.row_count
        if rows * size > _SLOW:
            warn(
                f"Most events will read all the data, about {rows:.0e} rows in all, which will be "
                "slow. Use `sample`, or fewer `particles` and a shorter `time`."
            )


def _with_layers(kernel: ScaleKernel, estimator: str) -> ScaleKernel:
    """The same variant with positive weights."""
    setup = kernel.setup
    options = dataclasses.replace(setup.options, weights="positive", estimator=estimator)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the first set-up has given them
        layered = set_up(kernel.posterior, kernel.geometry, options)
    return dataclasses.replace(kernel, setup=layered)


def _time(time: Any) -> float:
    return checks.positive_number("time", time)


@checks.known_options
def scale(
    target: Any,
    init: Any = None,
    *,
    key: Any,
    particles: int = _PARTICLES,
    time: float = 100.0,
    operator: str = "auto",
    proposal: str = "auto",
    estimator: Any = "auto",
    weights: str = "auto",
    constraints: Any = None,
    burn_in: float | None = None,
    spacing: float | None = None,
    threshold: float = 0.5,
    resampling: str = "systematic",
    initial_particles: Any = None,
    whiten: bool = True,
    centre: Any = None,
    uniform_rows: bool = False,
    rate: Any = None,
    degrees_of_freedom: Any = None,
    target_ess: float | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    device: Any = "auto",
) -> ScaleResult:
    """Sample a posterior by SCALE: weighted diffusions that read two rows at each event.

    Brownian motion that is killed at the rate φ = (‖∇log π‖² + Δlog π)/2, plus a constant, has π as
    the long-run law of its survivors. Weights stand for survival, and an unbiased estimate stands
    for φ. See Pollock, Fearnhead, Johansen and Roberts (2020).

    There is no discretisation or subsampling bias, only one of order 1/particles. The density
    must be smooth: a kink or a jump is refused.

    Args:
        target: a `Model`, or a function from a position to its log-density.
        init: where the search for the mode starts: any pytree of arrays, in constrained values.
        key: a JAX key, which fixes the result.
        particles: how many.
        time: how long they run, burn-in included, rounded up to a whole `spacing`. A whitened
            Gaussian forgets its start in about 2.
        operator: "killed" (SCALE proper) or "langevin".
        proposal: "brownian", "ou", "student", or "guided", which adds the target's drift at the
            last stop to "ou". "auto" pairs "killed" with "ou" only where the tails are proved
            light enough.
        estimator: "full", "uniform", "weighted", "cv", "cv2", "hybrid", a `Subsample`, or a
            `pdjax.mcmc.Estimator` of your own, which needs signed weights.
        weights: "signed", or "positive", which confines paths to layers with certified bounds.
            "auto" is signed, unless a pilot run shows that the signs would not hold.
        constraints: a pytree prefix or partial dict of constraints.
        burn_in: the time left out of estimates; a fifth of the run by default.
        spacing: the time between resampling times, when particles are kept and may be resampled.
        threshold: resample when the effective size is below this share of the particles.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        initial_particles: draws from any law, like `init` with a leading axis, which then sets
            the number of particles. By default they come from the Laplace approximation.
        whiten: False runs in the unconstrained coordinates, to which times and rates then refer.
        centre: the position x̂ for the control variates and the OU pull; by default the mode.
        uniform_rows: draw rows uniformly, and not in proportion to their bounds.
        rate: the event rate λ, as a number or a function of the last stop's position. Signed
            weights are then plain products of 1 + ρ̂/λ. For "langevin" the hazard is λ/√s, and
            for positive weights λ is a floor.
        degrees_of_freedom: (ν₀, c) for "student", which has ν₀ + c/s of them after a time s.
        target_ess: stop before `time` once every parameter's `ess` has reached this.
        time_limit: stop after about this many seconds. If that is in the set-up, the result is
            empty, and `extend` goes on.
        checkpoint: a file to `save` to every `checkpoint_every` seconds, and at the end.
        progress: whether to show progress; by default, on terminals and in notebooks.
        device: as for `sample`. Several devices divide the particles among them.

    Returns:
        A result with `expectation(f)`, `summary()`, `diagnostics`, `extend(time)`, the last
        `particles` and `weights`, and their `history`.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> result = pdjax.scale(lambda x: 3 * x - jnp.exp(x), 0.0, key=jax.random.key(0))
        >>> round(float(result.expectation(jnp.exp).value))  # exp(x) is Gamma(3)
        3
    """
    watch = Limits(target_ess, time_limit, checkpoint, checkpoint_every, progress).for_new_run()
    options = read_options(
        operator=operator,
        proposal=proposal,
        estimator=estimator,
        weights=weights,
        uniform_rows=uniform_rows,
        whiten=whiten,
        rate=rate,
        degrees_of_freedom=degrees_of_freedom,
        resampling=resampling,
        threshold=threshold,
    )
    key = checks.as_key(key)
    particles, time = checks.count("particles", particles, 2), _time(time)
    if burn_in is not None:
        burn_in = checks.positive_number("burn_in", burn_in, allow_zero=True)
        if burn_in >= time:
            raise ValueError(f"`burn_in` is part of `time`, so it must be below {time:g}.")
    spacing = None if spacing is None else checks.positive_number("spacing", spacing)
    placement = devices.place(device)

    with watch.progress, devices.using(placement.setup):
        posterior = prepared("scale", target, init, constraints, (key, initial_particles, centre))
        start_key, pilot_key, key = (randomness.folded(key, number) for number in range(3))
        given, layout = initial_particles, posterior.layout
        if given is not None:
            given = flatten_many(layout, given, "initial_particles")
            if particles not in (_PARTICLES, len(given)):
                raise ValueError(
                    f"`particles` is {particles}, but there are {len(given)} "
                    "`initial_particles`. Leave `particles` out."
                )
            particles = len(given)
        room = Room.of(particles, layout)
        if whiten or spacing is not None:
            room.check(0, whole_times(time, spacing or 1), watch.may_stop)

        def tuned(kernel: ScaleKernel, first: float) -> tuple[Any, float, bool]:
            few = particles > 8 * _PILOT and not devices.on_accelerator()
            population.foresee(kernel, pilot_key, count := _PILOT if few else particles, first)
            state = _start(kernel, start_key, count, given)
            return tune(kernel, pilot_key, state, first, spacing is None)

        def begin(once: Journal, watch: Limits) -> ParticleRun:
            def stage(name: str) -> None:
                watch.progress.update(name, None, watch.left)

            stage("finding the mode")
            kernel = make_kernel(posterior, centre, options, once, lambda: stage("proving bounds"))
            # Weights that hardly change need few resampling times.
            usual = max(1 / float(kernel.setup.rates.floor), kernel.geometry.variances()[0] / 2)
            gap = first = min(usual, time) if spacing is None else spacing
            room.check(0, whole_times(time, gap), watch.may_stop)
            _warn_if_slow(kernel, particles, time)
            where, boost = placed(kernel, particles, placement), np.ones((), layout.dtype)
            if options.rate is None:
                stage("tuning")
                with devices.using(where.loop):
                    boost, gap, steady = once(tuned, kernel, first)
                if not steady and kernel.setup.narrow:
                    raise kernel.setup.narrow.refusal()
                if not steady and options.weights == "auto" and kernel.setup.can_layer:
                    kernel = once(_with_layers, kernel, options.estimator)
                    with devices.using(where.loop):
                        boost, gap, _ = once(tuned, kernel, first)
            elif kernel.setup.narrow:
                kernel.setup.narrow.warn()
            with devices.using(where.loop):
                state = _start(kernel, start_key, particles, given)._replace(boost=boost)
            automatic = operator == proposal == "auto" and rate is None
            settings = {"spacing": gap, "burn_in": burn_in, "automatic": automatic}
            settings["passes"] = posterior.passes
            return ParticleRun(kernel, state, Record(particles), key, settings, where)

        setup = Setup(posterior, placement, key, begin, _time, ScaleDiagnostics.blank(), 1)
        return drive(setup, time, watch)
