"""SCALE for one target, as a pure `init` and `step` in the user's coordinates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks, hosts
from pdjax.core import devices as mesh
from pdjax.geometry.expansion import has_hessian
from pdjax.geometry.mode import DENSE_LIMIT, laplace
from pdjax.geometry.preconditioner import Geometry as Laplace
from pdjax.qsmc.move import Rates, Scheme, typical_level
from pdjax.qsmc.options import Options, read_options
from pdjax.qsmc.setup import Setup, set_up
from pdjax.smc import population
from pdjax.smc.population import Population, StepInfo
from pdjax.subsampling.laplacian import Laplacian, killing_rate
from pdjax.targets.layout import Layout, as_arrays
from pdjax.targets.posterior import Posterior, prepare

MOST_BOOST = 64.0
_LANES = 256
_ACCELERATOR_LANES = 2**14
_LANE_CELLS = 2**21  # numbers in one intermediate array
_MOVES = 200_000  # for one particle between two resampling times


class State(NamedTuple):
    """The particles, and the factor by which negative weights have raised the event rate."""

    population: Population
    boost: jax.Array


class _Loop(NamedTuple):
    scheme: Scheme
    resampling: str
    threshold: float
    lanes: int
    axis_name: str | None = None


def _in_batches(function: Any, key: Any, z: jax.Array, lanes: int) -> Any:
    """`function(key, batch)` over the rows of z, `lanes` at a time."""
    lanes = min(lanes, len(z))
    batches = jnp.pad(z, ((0, -len(z) % lanes), (0, 0)), mode="edge").reshape(-1, lanes, z.shape[1])
    parts = jax.lax.map(
        lambda both: function(*both), (jax.random.split(key, len(batches)), batches)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(z)], parts)


@functools.partial(jax.jit, static_argnums=0)
def _init(loop: _Loop, z: jax.Array, estimator: Laplacian, rates: Rates) -> State:
    def settle(_: jax.Array, batch: jax.Array) -> Any:
        return loop.scheme.particles(batch, estimator, rates)

    particles = _in_batches(settle, jax.random.key(0), z, loop.lanes)
    log_weight = jnp.where(jnp.isfinite(particles.anchor), 0, -jnp.inf)
    return State(population.init(particles, log_weight), jnp.ones((), z.dtype))


@functools.partial(jax.jit, static_argnums=0)
def _step(
    loop: _Loop, key: jax.Array, state: State, duration: Any, estimator: Laplacian, rates: Rates
) -> tuple[State, StepInfo]:
    old, boost = state
    kernel = population.smc(
        loop.scheme.move,
        resampling=loop.resampling,
        threshold=loop.threshold,
        budget=_MOVES,
        lanes=loop.lanes,
        axis_name=loop.axis_name,
    )
    key, level = jax.random.fold_in(key, old.steps), typical_level(old.state)
    new, info = kernel.step(key, old, duration, estimator, rates, boost, level)
    if rates.given is None:
        # The rate may depend on the past in any way without biasing the weights.
        share = info.counts["flips"][1].astype(boost.dtype) / len(old.sign)
        boost = jnp.minimum(boost * (1 + jnp.minimum(50 * share, 1)), MOST_BOOST)
    return State(new, boost), info


@functools.partial(jax.jit, static_argnums=0)
def _killing_rates(loop: _Loop, key: jax.Array, z: jax.Array, estimator: Laplacian) -> jax.Array:
    def estimate(key: jax.Array, batch: jax.Array) -> jax.Array:
        draw = estimator.draw(key, batch)
        first, second = draw.gradients
        return killing_rate(batch, first, second, draw.laplacian, loop.scheme.pull)

    return _in_batches(estimate, key, z, loop.lanes)


def _flatten_many(layout: Layout, positions: Any, name: str) -> np.ndarray:
    """The free vectors of positions that have one leading axis."""
    positions = as_arrays(positions, name)
    leaves = jax.tree.leaves(positions)
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].shape[:1] in [(), (0,)]:
        raise ValueError(
            f"`{name}` must be shaped like `init`, with one more leading axis; got shapes "
            f"{[leaf.shape for leaf in leaves]}."
        )

    def check(index: Any) -> None:
        layout.flatten(jax.tree.map(lambda leaf: leaf[index], positions), f"{name}[{index}]")

    check(0)
    free = layout.flatten_many(positions)
    check(int(np.argmin(np.isfinite(free).all(axis=1))))
    return free


@dataclasses.dataclass(frozen=True, repr=False)
class ScaleKernel:
    """One variant of SCALE on one target. `step` works inside `jit`, `vmap` and `scan`.

    Times and rates are in the sampler's coordinates, which are whitened unless `whiten=False`.
    """

    posterior: Posterior
    laplace: Laplace
    setup: Setup

    @functools.cached_property
    def _loop(self) -> _Loop:
        estimator, options, rows = self.setup.estimator, self.setup.options, self.posterior.rows
        size = self.posterior.layout.size
        held = sum(constant.size for constant in estimator.potential.prior.constants)
        read = rows.chunk_size if rows and estimator.order is None else estimator.rows_per_draw
        cells = size * max(size, read) + held
        most = _ACCELERATOR_LANES if mesh.on_accelerator() else _LANES
        lanes = int(np.clip(_LANE_CELLS // cells, 1, most))
        return _Loop(self.setup.scheme, options.resampling, options.threshold, lanes)

    def whiten(self, positions: Any, name: str = "positions") -> np.ndarray:
        """The sampler's coordinates, of shape (N, d), for positions with a leading axis."""
        layout = self.posterior.layout
        free = _flatten_many(layout, positions, name)
        return self.setup.place.preconditioner.to_whitened(free).astype(layout.dtype)

    def init_whitened(self, z: Any) -> State:
        """`init` from the sampler's coordinates. Unlike `init`, it can be traced."""
        return _init(self._loop, z, self.setup.estimator, self.setup.rates)

    def init(self, positions: Any) -> State:
        """Particles of weight 1 at `positions`: like `init`, with a leading axis."""
        return self.init_whitened(self.whiten(positions))

    def step(self, key: Any, state: State, duration: Any) -> tuple[State, StepInfo]:
        """Move on by `duration`, then resample if it is due.

        A failure is left in `state.population.status`, and later steps then change nothing.
        """
        duration = jnp.asarray(duration, state.boost.dtype)
        estimator, rates = self.setup.estimator, self.setup.rates
        return _step(self._loop, checks.as_key(key), state, duration, estimator, rates)

    def positions(self, state: State) -> Any:
        """The particles' positions, with a leading axis."""
        whitened = state.population.state.position
        return self.posterior.report(jax.vmap(self.setup.estimator.preconditioner.locate)(whitened))

    def weights(self, state: State) -> jax.Array:
        """The particles' signed weights W, not normalised. From a start at π, E[W] is 1."""
        now = state.population
        return now.sign * jnp.exp(now.log_weight + now.log_scale)

    def killing_rate(self, key: Any, positions: Any) -> jax.Array:
        """An independent estimate φ̂ at each of `positions`. The killed operator's ρ̂ is -φ̂."""
        z = self.whiten(positions)
        return _killing_rates(self._loop, checks.as_key(key), z, self.setup.estimator)


def shared_step(kernel: ScaleKernel) -> Callable[..., tuple[State, StepInfo]]:
    """`kernel.step` with the particles divided among the devices. It cannot be traced."""
    devices = mesh.mesh()
    if devices is None:
        return kernel.step
    static = (kernel._loop._replace(axis_name=mesh.AXIS),)
    fixed = mesh.spread(devices, (kernel.setup.estimator, kernel.setup.rates))
    return lambda *args: hosts.everywhere(devices, _step, static, *args, *fixed)


def build_kernel(posterior: Posterior, centre: Any, options: Options) -> ScaleKernel:
    """The kernel for checked options. `centre` is a position, or None for the mode."""
    layout = posterior.layout
    if layout.size > DENSE_LIMIT:
        raise ValueError(
            f"`scale` takes a Laplacian at every event, and allows at most {DENSE_LIMIT:,} "
            f"parameters; this target has {layout.size:,}. Use `sample`."
        )
    if posterior.rows is not None:
        width = sum(leaf.nbytes for leaf in jax.tree.leaves(posterior.rows.take(0)))
        checks.fits_in_memory(
            "The rows, which `scale` holds on the device,",
            posterior.row_count * (width + 16),
            "Use `sample`, which reads only the rows that it draws.",
        )
    if not has_hessian(posterior):
        raise ValueError(
            "`scale` needs second derivatives, and autodiff has none for this target: look for an "
            "ODE solver, a callback or a `custom_vjp`. Use `sample`, which needs only gradients."
        )
    centre = None if centre is None else layout.flatten(centre, "centre")
    fitted = laplace(posterior)
    return ScaleKernel(posterior, fitted, set_up(posterior, fitted, centre, options))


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
    return build_kernel(prepare(target, init, constraints), centre, options)
