"""`sample_kernel`: the tuned sampler under `sample`, as a pure `init` and `step`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pdjax.core import checks, devices
from pdjax.core.parts import Part, static
from pdjax.geometry.preconditioner import product
from pdjax.mcmc.kernels import Info, State, as_position, start, step_once
from pdjax.mcmc.result import Samples
from pdjax.mcmc.sample import sample
from pdjax.mcmc.sampler import Sampler
from pdjax.targets.constraints import real
from pdjax.targets.layout import Layout
from pdjax.tracing.values import is_traced


class SampleKernel(Part):
    """A frozen sampler, with its rows on the device.

    It is a pytree. Pass it to a jitted function as an argument, or its data is compiled in.

    Attributes:
        warm: the states of the chains that tuned it, with a leading axis.
    """

    warm: Any
    _sampler: Sampler
    _inverse: Any  # of the preconditioner's scale, or None for a chart
    _layout: Layout = static()
    _proved: bool = static()

    def _position(self, whitened: jax.Array, marks: Any) -> Any:
        free = self._sampler.preconditioner.locate(whitened)
        return self._layout.constrained(self._sampler.shown(free, marks))

    def _start(self, whitened: jax.Array) -> State:
        motion = self._sampler.motion
        marks = self._sampler.marks(motion.velocity(jax.random.key(0), whitened))
        return start(motion, self._position(whitened, marks), whitened, whitened)

    def init(self, position: Any) -> State:
        """A chain at `position`, in constrained values. It can be traced if unconstrained."""
        layout = self._layout
        limited = layout.walls is not None or any(one is not real for one in layout.constraints)
        if self._inverse is None:
            if is_traced((position, self)):
                raise TypeError(
                    "This kernel moves on a surrogate, so `init` cannot be traced. Call it outside "
                    "`jit` and `vmap` and stack the states, or start from `kernel.warm`."
                )
            chart = jax.device_get(self._sampler.preconditioner)
            whitened = chart.to_whitened(layout.flatten(position, "position"))
            return self._start(jnp.asarray(whitened, layout.dtype))
        if not is_traced(position):
            free = jnp.asarray(layout.flatten(position, "position"), layout.dtype)
            layout.check_inside(layout.flatten(position), "position")
        elif type(layout) is not Layout or limited:
            raise TypeError(
                "A constrained position cannot be traced through `init`. Call `init` outside "
                "`jit` and `vmap` and stack the states, or start from `kernel.warm`."
            )
        else:
            layout.flatten(
                jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), position), "position"
            )
            free = ravel_pytree(as_position(position))[0].astype(layout.dtype)
        offset, inverse = free - self._sampler.preconditioner.centre, self._inverse
        return self._start(inverse * offset if inverse.ndim == 1 else product(inverse, offset))

    @jax.jit
    def step(self, key: Any, state: State) -> tuple[State, Info]:
        """Advance by the fixed time. `state.position` is only an output: move a chain by `init`."""
        whitened, state, info = step_once(self._sampler, key, state, state.internal.whitened)
        internal = state.internal._replace(whitened=whitened)
        position = self._position(whitened, self._sampler.marks(state.velocity))
        state = state._replace(position=position, internal=internal)
        return state, info._replace(certified=info.certified & self._proved)

    def __repr__(self) -> str:
        return f"SampleKernel({self._sampler.dynamics.name}, {self._layout.size:,} parameters)"


_OPTIONS = [
    *("method", "estimator", "bound", "constraints", "chains", "chain_inits", "warmup", "spacing"),
    *("refresh_rate", "whiten", "centre", "max_steps", "progress", "device"),
]


def sample_kernel(target: Any, init: Any = None, *, key: Any, **options: Any) -> SampleKernel:
    """Set up and tune a sampler as `sample` does, and return it as a pure kernel.

    The options are those of `sample` that choose and tune the sampler. One `step` advances by
    `spacing`, subsamples as `sample` would, and works inside `jit`, `vmap` and `scan`. All the
    rows must fit on the device.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> kernel = pdjax.sample_kernel(log_density, jnp.zeros(2), key=jax.random.key(0))
        >>> state, info = kernel.step(jax.random.key(1), kernel.init(jnp.zeros(2)))
        >>> pdjax.mcmc.check_status(state.status)
        >>> state.position.shape
        (2,)
    """
    checks.option_names("sample_kernel", options, _OPTIONS)
    result = sample(target, init, key=key, draws=1, **options)
    if not isinstance(result, Samples):
        raise KeyboardInterrupt  # nothing else stops its warm-up
    plan, chains, proved = result._run.plan, result._run.chains, result.diagnostics.certified
    sampler, layout, rows = plan.sampler, plan.posterior.layout, plan.posterior.rows
    scale, inverse = sampler.preconditioner.scale, None
    if plan.fit is None:
        inverse = 1 / scale if scale.ndim == 1 else sampler.preconditioner.inverse()
        inverse = inverse.astype(layout.dtype)
    with devices.using(chains.placement.setup):
        if plan.table is not None and rows is not None:
            sampler = sampler.replace(rows=rows.stacked, table=plan.table)
        sampler, inverse = jax.device_put((sampler, inverse))
        built = SampleKernel(None, sampler, inverse, layout, bool(proved))
        return built.replace(warm=jax.vmap(built._start)(jnp.asarray(chains.fetched().state[0])))
