"""SCALE for one target, as a pure `init` and `step` in the user's coordinates."""

import dataclasses
import functools
from collections.abc import Callable
from operator import call
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks, devices
from pdjax.core.lanes import few
from pdjax.geometry.expansion import has_hessian
from pdjax.geometry.mode import DENSE_LIMIT, on_geometry
from pdjax.geometry.preconditioner import Geometry
from pdjax.qsmc.move import MOST_BOOST, Rates, Scheme, typical_level
from pdjax.qsmc.options import Options, read_options
from pdjax.qsmc.proof import foresee, misfit
from pdjax.qsmc.setup import Variant, read_rows, set_up
from pdjax.runs.setup import flatten_many
from pdjax.smc import population
from pdjax.smc.population import Population, StepInfo
from pdjax.subsampling.laplacian import Laplacian, killing_rate
from pdjax.subsampling.row_table import check_row_count
from pdjax.targets.posterior import Posterior, prepare
from pdjax.tracing.compiling import quick_jit

_MOVES = 200_000  # for one particle between two resampling times
# These only tune the speed: a CPU's lanes, and the numbers in one of its intermediate arrays.
_LANES, _LANE_CELLS = 256, 2**21


class State(NamedTuple):
    """The particles, and the factor by which negative weights have raised the event rate."""

    population: Population
    boost: Any


class Static(NamedTuple):
    """What is compiled into a step."""

    scheme: Scheme
    resampling: str
    threshold: float
    lanes: int
    axis_name: str | None = None


def _in_batches(function: Any, z: jax.Array, lanes: int, *keys: jax.Array) -> Any:
    """`function(batch, *keys)` over the rows of z, `lanes` at a time, each with keys of its own."""
    lanes = min(lanes, len(z))
    batches = jnp.pad(z, ((0, -len(z) % lanes), (0, 0)), mode="edge").reshape(-1, lanes, z.shape[1])
    each = batches, *(jax.random.split(key, len(batches)) for key in keys)
    parts = jax.lax.map(lambda own: function(*own), each)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(z)], parts)


@functools.partial(quick_jit, calls=2, static_argnums=0)
def start(static: Static, z: jax.Array, estimator: Laplacian, rates: Rates) -> State:
    settle = functools.partial(static.scheme.particles, estimator=estimator, rates=rates)
    particles = _in_batches(settle, z, static.lanes)
    log_weight = jnp.where(jnp.isfinite(particles.anchor), 0, -jnp.inf)
    return State(population.init(particles, log_weight), jnp.ones((), z.dtype))


@functools.partial(jax.jit, static_argnums=0)
def step(
    static: Static, key: jax.Array, state: State, duration: Any, estimator: Laplacian, rates: Rates
) -> tuple[State, StepInfo]:
    old, boost = state
    kernel = population.smc(
        static.scheme.move,
        resampling=static.resampling,
        threshold=static.threshold,
        budget=_MOVES,
        lanes=static.lanes,
        axis_name=static.axis_name,
    )
    key, level = jax.random.fold_in(key, old.steps), typical_level(old.state)
    new, info = kernel.step(key, old, duration, estimator, rates, boost, level)
    if rates.given is None:
        # The rate may depend on the past in any way without biasing the weights.
        share = info.counts["flips"][1].astype(boost.dtype) / len(old.sign)
        boost = jnp.minimum(boost * (1 + jnp.minimum(50 * share, 1)), MOST_BOOST)
    return State(new, boost), info


@functools.partial(jax.jit, static_argnums=0)
def _killing_rates(static: Static, key: jax.Array, z: jax.Array, estimator: Laplacian) -> jax.Array:
    def estimate(batch: jax.Array, key: jax.Array) -> jax.Array:
        draw = estimator.draw(key, batch)
        first, second = draw.gradients
        return killing_rate(batch, first, second, draw.laplacian, static.scheme.pull)

    return _in_batches(estimate, z, static.lanes, key)


@dataclasses.dataclass(frozen=True, repr=False)
class ScaleKernel:
    """One variant of SCALE on one target. `step` works inside `jit`, `vmap` and `scan`.

    Times and rates are in the sampler's coordinates, which are whitened unless `whiten=False`.
    """

    posterior: Posterior
    geometry: Geometry
    setup: Variant
    _memo: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    def _on_device(self) -> "ScaleKernel":
        """A copy whose arrays are on the first of this host's devices in use."""
        estimator, rates = jax.device_put(self._arrays, devices.local()[0])
        return dataclasses.replace(
            self, setup=self.setup._replace(estimator=estimator, rates=rates)
        )

    def _cells(self, read: int) -> int:
        """Roughly the numbers that one move works on, if it reads so many rows at once."""
        size, prior = self.posterior.layout.size, self.posterior.potential.prior
        return size * max(size, read) + sum(constant.size for constant in prior.constants)

    def _lanes(self, read: int) -> int:
        """The most moves to make at once on the device in use."""
        rows = self.posterior.rows
        cells = self._cells(read if rows is None else min(read, rows.chunk_size))
        if devices.on_accelerator():
            return max(1, devices.memory_limit() // (128 * cells))
        return int(np.clip(_LANE_CELLS // cells, 1, _LANES))

    def _static(self, particles: int) -> Static:
        estimator, options = self.setup.estimator, self.setup.options
        lanes = self._lanes(2 * estimator.batch + estimator.gradient.exact_count)
        # With a few particles to a lane, few lanes idle behind the slowest.
        lanes = min(lanes, max(particles // 8, 2**15))
        return Static(self.setup.scheme, options.resampling, options.threshold, lanes)

    @property
    def _arrays(self) -> tuple[Laplacian, Rates]:
        # Few particles are ever beyond reach, so a CPU serves them one by one.
        count = self.posterior.row_count
        width = min(self._lanes(count), few(count)) if devices.on_accelerator() else 1
        return self.setup.estimator.replace(width=width), self.setup.rates

    @functools.cached_property
    def _show(self) -> Callable[[Any], Any]:
        """From whitened positions on a device to what results report, compiled once."""
        locate = self.geometry.preconditioner.locate
        # With one set of options, so that a saved history rounds as each of its times does.
        return jax.jit(jax.vmap(lambda z: self.posterior.report_one(locate(z))))

    def whiten(self, positions: Any, name: str = "positions") -> np.ndarray:
        """The sampler's coordinates, of shape (N, d), for positions with a leading axis."""
        layout = self.posterior.layout
        free = flatten_many(layout, positions, name)
        return self.geometry.preconditioner.to_whitened(free).astype(layout.dtype)

    def init_whitened(self, z: Any) -> State:
        """`init` from the sampler's coordinates. Unlike `init`, it can be traced."""
        return start(self._static(len(z)), z, *self._arrays)

    def init(self, positions: Any) -> State:
        """Particles of weight 1 at `positions`: like `init`, with a leading axis."""
        return self.init_whitened(self.whiten(positions))

    def step(self, key: Any, state: State, duration: Any) -> tuple[State, StepInfo]:
        """Move on by `duration`, then resample if it is due.

        A failure is left in `state.population.status`, and later steps then change nothing.
        """
        duration = jnp.asarray(duration, state.boost.dtype)
        static, key = self._static(len(state.population.sign)), checks.as_key(key)
        return step(static, key, state, duration, *self._arrays)

    def positions(self, state: State) -> Any:
        """The particles' positions, with a leading axis."""
        return self._show(state.population.state.position)

    def weights(self, state: State) -> jax.Array:
        """The particles' signed weights W, not normalised. From a start at π, E[W] is 1."""
        now = state.population
        return now.sign * jnp.exp(now.log_weight + now.log_scale)

    def killing_rate(self, key: Any, positions: Any) -> jax.Array:
        """An independent estimate φ̂ at each of `positions`. The killed operator's ρ̂ is -φ̂."""
        z = self.whiten(positions)
        return _killing_rates(self._static(len(z)), checks.as_key(key), z, self._arrays[0])


def make_kernel(
    posterior: Posterior,
    centre: Any,
    options: Options,
    once: Callable[..., Any] = call,
    proving: Callable[[], None] = lambda: None,
) -> ScaleKernel:
    """The kernel, if SCALE can take the target. `centre` is None for the mode.

    `once` runs each costly step, and `proving` is called when the mode has been found.
    """
    layout = posterior.layout
    if layout.has_boundaries:
        raise ValueError(
            f"`scale` cannot take {'walls' if layout.masses is None else 'a spike'}: its particles "
            "diffuse on a smooth density over the whole space. Use `sample`."
        )
    if layout.size > DENSE_LIMIT:
        raise ValueError(
            f"`scale` takes a Laplacian at every event, and allows at most {DENSE_LIMIT:,} "
            f"parameters; this target has {layout.size:,}. Use `sample`."
        )
    check_row_count(posterior.row_count)
    if not has_hessian(posterior):
        raise ValueError(
            "`scale` needs second derivatives, and autodiff has none for this target: look for an "
            "ODE solver, a callback or a `custom_vjp`. Use `sample`, which needs only gradients."
        )
    centre = None if centre is None else layout.flatten(centre, "centre")

    def read(found: Geometry) -> Any:
        proving()
        found = found.moved(centre, None if options.whiten else np.eye(layout.size))
        found = found.moved(*found.preconditioner.rounded(layout.dtype))  # just as `load` does
        proof, whole = known = read_rows(posterior, found, options)
        return (found, known), misfit(proof, found, whole)

    geometry, known = on_geometry(posterior, read, once=once, meanwhile=lambda: foresee(posterior))
    return ScaleKernel(posterior, geometry, once(set_up, posterior, geometry, options, known))


@checks.known_options
def scale_kernel(
    target: Any,
    init: Any = None,
    *,
    operator: str = "auto",
    proposal: str = "auto",
    estimator: Any = "auto",
    weights: str = "signed",
    constraints: Any = None,
    whiten: bool = True,
    centre: Any = None,
    uniform_rows: bool = False,
    rate: Any = None,
    degrees_of_freedom: Any = None,
    resampling: str = "systematic",
    threshold: float = 0.5,
) -> ScaleKernel:
    """The kernel under `pdjax.scale`, which describes the options.

    It has `init(positions)`, `step(key, state, duration)`, `positions(state)`, `weights(state)`
    and `killing_rate(key, positions)`. With `threshold=0` the particles are independent.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> kernel = pdjax.scale_kernel(lambda x: 3 * x - jnp.exp(x), 0.0)
        >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.ones(256)), 0.5)
        >>> kernel.positions(state).shape, kernel.weights(state).shape
        ((256,), (256,))
    """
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
    posterior = prepare(target, init, constraints)
    if posterior.rows is not None:
        posterior.rows.copied = True  # a step that calls back for its rows cannot be exported
    kernel = make_kernel(posterior, centre, options)
    if kernel.setup.narrow:
        kernel.setup.narrow.warn()
    return kernel
