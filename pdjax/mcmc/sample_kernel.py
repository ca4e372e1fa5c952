"""`sample_kernel`: the tuned sampler under `sample`, as a pure `init` and `step`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pdjax.core import checks
from pdjax.geometry.preconditioner import product
from pdjax.mcmc.kernels import Info, State, advance, as_position, is_traced, start
from pdjax.mcmc.sample import sample
from pdjax.mcmc.sampler import Sampler
from pdjax.subsampling.gradient import Drawn
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.constraints import real
from pdjax.targets.layout import Layout
from pdjax.targets.rows import Chunk


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SampleKernel:
    """A frozen sampler, with its rows on the device.

    It is a pytree. Pass it to a jitted function as an argument, or its data is compiled in.

    Attributes:
        warm: the states of the chains that tuned it, with a leading axis.
    """

    warm: Any
    _sampler: Sampler
    _inverse: Any  # of the preconditioner's scale
    _rows: Chunk | None
    _table: RowTable | None
    _time: Any
    _layout: Layout = _static()
    _row_count: int = _static()
    _batch: int = _static()
    _budget: int = _static()
    _proved: bool = _static()

    def _position(self, whitened: jax.Array) -> Any:
        return self._layout.constrained(self._sampler.gradient.preconditioner.locate(whitened))

    def _start(self, whitened: jax.Array) -> State:
        return start(self._sampler.dynamics, self._position(whitened), whitened, whitened)

    def init(self, position: Any) -> State:
        """A chain at `position`, in constrained values. It can be traced if unconstrained."""
        layout = self._layout
        if not is_traced(position):
            free = jnp.asarray(layout.flatten(position, "position"), layout.dtype)
        elif type(layout) is not Layout or any(one is not real for one in layout.constraints):
            raise TypeError(
                "A constrained position cannot be traced through `init`. Call `init` outside "
                "`jit` and `vmap` and stack the states, or start from `kernel.warm`."
            )
        else:
            layout.flatten(
                jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), position), "position"
            )
            free = ravel_pytree(as_position(position))[0].astype(layout.dtype)
        offset, inverse = free - self._sampler.gradient.preconditioner.centre, self._inverse
        return self._start(inverse * offset if inverse.ndim == 1 else product(inverse, offset))

    def _draw_rows(self, key: jax.Array, count: int) -> Drawn:
        assert self._table is not None and self._rows is not None
        shape, dtype = (count, self._batch), self._layout.dtype
        index, weight = self._table.draw(key, shape, self._row_count, dtype)
        place = divmod(index, self._rows.weight.shape[1])
        return Drawn(jax.tree.map(lambda leaf: leaf[place], self._rows.rows), weight)

    @jax.jit
    def step(self, key: Any, state: State) -> tuple[State, Info]:
        """Advance by the fixed time. `state.position` is only an output: move a chain by `init`."""
        whitened, state, info = advance(
            self._sampler,
            checks.as_key(key),
            state,
            state.internal.whitened,
            self._time,
            self._budget,
            self._rows,
            None if self._table is None else self._draw_rows,
        )
        internal = state.internal._replace(whitened=whitened)
        state = state._replace(position=self._position(whitened), internal=internal)
        return state, info._replace(certified=info.certified & self._proved)

    def __repr__(self) -> str:
        return f"SampleKernel({self._sampler.dynamics.name}, {self._layout.size:,} parameters)"


_OPTIONS = [
    *("method", "estimator", "bound", "constraints", "chains", "chain_inits", "warmup", "spacing"),
    *("refresh_rate", "whiten", "centre", "max_steps", "progress"),
]


def sample_kernel(target: Any, init: Any = None, *, key: Any, **options: Any) -> SampleKernel:
    """Set up and tune a sampler as `sample` does, and return it as a pure kernel.

    The options are those of `sample` that choose and tune the sampler. One `step` advances by
    `spacing`, subsamples as `sample` would, and works inside `jit`, `vmap` and `scan`. All the
    rows must fit on the device.
    """
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(
                f"sample_kernel() has no option {name!r}. {checks.suggest(name, _OPTIONS)}"
            )
    result = sample(target, init, key=key, draws=1, **options)
    ready = result._ready
    plan, rows = ready.plan, ready.plan.posterior.rows
    layout, preconditioner = plan.posterior.layout, plan.sampler.gradient.preconditioner
    inverse = (
        1 / preconditioner.scale if preconditioner.scale.ndim == 1 else preconditioner.inverse()
    )
    needs_rows = rows is not None and (plan.table is not None or plan.sampler.radius is not None)
    arrays = plan.sampler, inverse.astype(layout.dtype), rows.stacked if needs_rows else None  # type: ignore[union-attr]
    built = SampleKernel(
        None,
        jax.device_put(arrays[0]),
        jax.device_put(arrays[1]),
        jax.device_put(arrays[2]),
        jax.device_put(plan.table),
        jnp.asarray(ready.pace.spacing, layout.dtype),
        layout,
        plan.posterior.row_count,
        0 if plan.estimator is None else plan.estimator.batch,
        ready.pace.budget,
        bool(result.diagnostics.certified),
    )
    whitened = jnp.stack([chain.walker.state[0] for chain in ready.chains])
    return dataclasses.replace(built, warm=jax.vmap(built._start)(whitened))
