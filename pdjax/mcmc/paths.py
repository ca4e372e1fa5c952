"""The paths of `sample`'s chains, in the user's coordinates, structure and time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks
from pdjax.core.errors import SamplingError
from pdjax.mcmc.dynamics import Dynamics, move
from pdjax.mcmc.plan import Plan
from pdjax.pdmp.path import Path, in_batches
from pdjax.targets.constraints import real


@dataclasses.dataclass(frozen=True)
class _Flow:
    """Equal for equal dynamics, so that all chains share one compiled flow."""

    dynamics: Dynamics

    def __call__(self, state: Any, time: jax.Array) -> Any:
        return move(self.dynamics, state[0], state[1], time)


def _is_affine(plan: Plan) -> bool:
    posterior = plan.posterior
    return posterior.derive is None and all(one is real for one in posterior.layout.constraints)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChainPath(Path):
    """One chain's `Path` after warm-up. Its positions are like the draws."""

    _plan: Plan

    def _show(self, states: Any) -> Any:
        posterior, sampler = self._plan.posterior, self._plan.sampler
        free = sampler.shown(sampler.preconditioner.to_free(states[0]), sampler.marks(states[1]))
        if not _is_affine(self._plan):
            return jax.device_get(posterior.report(free))
        # In float64, which keeps a narrow posterior's digits however far its centre is.
        return posterior.layout.split(free)

    @property
    def velocities(self) -> Any:
        """The rate of change of each parameter just after each of `times`, shaped like `init`."""
        layout, preconditioner = self._plan.posterior.layout, self._plan.sampler.preconditioner

        def velocity(state: Any) -> Any:
            def position(time: jax.Array) -> Any:
                whitened = self._flow(state, time / self._unit)[0]
                return layout.constrained(preconditioner.locate(whitened))

            zero = jnp.zeros((), layout.dtype)
            return jax.jvp(position, (zero,), (zero + 1,))[1]

        return in_batches(jax.jit(jax.vmap(velocity)), self._states, self._batch)


def chain_paths(plan: Plan, skeletons: Sequence[list[Any]]) -> list[ChainPath]:
    """A path for each chain, from the (gaps, positions, velocities) of each part of the run."""
    if not skeletons:
        raise ValueError("The path was not kept. Run `sample` with keep_path=True.")
    dynamics, paths = plan.sampler.motion, []
    straight = dynamics.flow is None and _is_affine(plan) and plan.sampler.spikes is None
    for parts in zip(*skeletons, strict=True):
        gaps, *state = map(np.concatenate, zip(*parts, strict=True))
        times = np.cumsum(gaps, dtype=np.float64) * plan.time_unit
        flow = _Flow(dynamics)
        paths.append(ChainPath(times, tuple(state), flow, straight, plan.time_unit, _plan=plan))
    return paths


def overgrown(size: float) -> SamplingError | None:
    """The error for skeletons of `size` bytes, which `paths` would double, if that is too much."""
    if not size or 2 * size <= checks.memory_limit():
        return None
    return SamplingError(
        f"The kept path has passed {checks.memory_limit() / 2**31:,.2g} GiB, an eighth of this "
        "machine's memory. Ask for fewer draws or chains, or leave `keep_path` out."
    )
