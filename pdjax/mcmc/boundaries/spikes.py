"""The sticky process, which keeps π(x) ∏ⱼ (dxⱼ + mⱼδ₀).

With x = centre + Az and M the mask of free coordinates, x moves by MAv and bounces on AᵀM∇U. A
coordinate that reaches 0 stays, and leaves at the rate |(Av)ⱼ|/mⱼ (Bierkens, Grazzi, van der
Meulen and Schauer, 2023).

On tall data an uncertain coefficient lies several sds from 0, and would seldom get there. So the
process runs on πs, for an `Umbrella` s ≥ 1 that is high near those zeros, and a draw is kept
with probability 1/s. The kept draws have the law π, whatever s is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import lanes
from pdjax.core.parts import Part
from pdjax.geometry.preconditioner import Preconditioner, Umbrella
from pdjax.mcmc.dynamics import Dynamics, along, heading
from pdjax.pdmp.thinning import Noise

_TIDYING = 0.02  # the least rate of events, each of which undoes the rounding in stuck coordinates
_AT_ZERO = 1e-3  # standard deviations, within which a start is stuck


class Motion(NamedTuple):
    """A sticky velocity, which is kept as one vector.

    Attributes:
        velocity: that of the plain dynamics.
        side: the sign of each xⱼ, which rounding cannot upset: 0 if it is stuck.
        pace, drift: Av, and dz/dt.
    """

    velocity: Any
    side: Any
    pace: Any
    drift: Any


def unpacked(packed: Any, size: int) -> Motion:
    """The parts of a sticky velocity for `size` parameters. It may have leading axes."""
    ends = [None, -3 * size, -2 * size, -size, None]
    return Motion(*(packed[..., ends[k] : ends[k + 1]] for k in range(4)))


def check_sticky(dynamics: Dynamics) -> None:
    """Refuse a dynamics for which the process is not known to be exact."""
    if dynamics.flow is not None or dynamics.force is not None:
        raise ValueError(
            f"A spike needs straight lines, which the method {dynamics.name!r} does not follow. "
            "Use 'bps', 'zigzag' or 'forward', or leave `method` out."
        )


class Spikes(Part):
    """Where the zeros are, and how sticky. `thaw` is 1/mⱼ, or 0 where there is no spike."""

    thaw: Any
    preconditioner: Preconditioner
    inverse: Preconditioner
    umbrella: Umbrella

    @classmethod
    def about(
        cls, masses: np.ndarray, preconditioner: Preconditioner, umbrella: Umbrella | None
    ) -> "Spikes":
        """The spikes of some masses, for a preconditioner in the working precision."""
        dtype, scale, none = preconditioner.centre.dtype, preconditioner.scale, 0 * masses
        inverse = Preconditioner(none, 1 / scale if scale.ndim == 1 else preconditioner.inverse())
        # Masses beyond these limits differ from them by less than any run could tell.
        widths = preconditioner.deviations()
        thaw = (masses > 0) / np.clip(masses, 1e-15 * widths, 1e30)
        parts = thaw, preconditioner, inverse, umbrella or Umbrella(none, none)
        return cls(*jax.tree.map(lambda part: part.astype(dtype), parts))

    def unpacked(self, packed: Any) -> Motion:
        """The parts of a sticky velocity."""
        return unpacked(packed, len(self.thaw))

    def _packed(self, base: Dynamics, velocity: jax.Array, side: jax.Array) -> jax.Array:
        pace = self.preconditioner.push(heading(base, velocity))
        drift = self.inverse.push(jnp.where(side != 0, pace, 0))
        return jnp.concatenate([velocity, side, pace, drift], dtype=side.dtype)

    def sticky(self, base: Dynamics) -> Dynamics:
        """The plain dynamics within the plane of the free coordinates."""

        def felt(motion: Motion, gradient: jax.Array) -> jax.Array:
            free = jnp.where(motion.side != 0, self.inverse.pull(gradient), 0)
            return self.preconditioner.pull(free)

        def velocity(key: jax.Array, position: jax.Array) -> jax.Array:
            free, widths = self.preconditioner.locate(position), self.preconditioner.scale
            widths = widths if widths.ndim == 1 else jnp.linalg.norm(widths, axis=1)
            side = jnp.where(jnp.abs(free) < _AT_ZERO * widths, 0, jnp.sign(free))
            return self._packed(base, base.velocity(key, position), jnp.where(self.thaw, side, 1))

        def jump(key: jax.Array, position: Any, packed: jax.Array, gradient: Any) -> jax.Array:
            motion = self.unpacked(packed)
            turned = base.jump(key, position, motion.velocity, felt(motion, gradient))
            return self._packed(base, turned, motion.side)

        def signed_rate(packed: jax.Array, gradient: jax.Array) -> jax.Array:
            motion = self.unpacked(packed)
            if plain:
                return along(motion.drift, gradient)
            return base.signed_rate(motion.velocity, felt(motion, gradient))

        def refresh(key: jax.Array, position: jax.Array, packed: jax.Array) -> jax.Array:
            motion = self.unpacked(packed)
            if base.refresh is None:
                return self._packed(base, base.velocity(key, position), motion.side)
            return self._packed(base, base.refresh(key, position, motion.velocity), motion.side)

        plain = base.signed_rate is along and base.heading is None
        return base._replace(
            velocity=velocity,
            jump=jump,
            signed_rate=signed_rate,
            heading=lambda packed: self.unpacked(packed).drift,
            gain=(lambda packed: jnp.linalg.norm(self.unpacked(packed).drift)) if plain else None,
            refresh=refresh,
        )

    def _place(self, state: Any) -> tuple[Motion, jax.Array, jax.Array]:
        """The motion, each |xⱼ|, and each coordinate's term of the umbrella."""
        motion, (height, decay) = self.unpacked(state[1]), self.umbrella
        distance = jnp.maximum(motion.side * self.preconditioner.locate(state[0]), 0)
        return motion, distance, jnp.where(motion.side != 0, height * jnp.exp(-decay * distance), 0)

    def next(self, base: Dynamics, state: Any, noise: Noise) -> tuple[jax.Array, Any]:
        """The time until a coordinate reaches 0, or a thaw or an umbrella's bounce is proposed.

        Also that coordinate, or −1, and a uniform level under the proposals' rate.
        """
        (motion, distance, terms), (height, decay) = self._place(state), self.umbrella
        speed, nearing = jnp.abs(motion.pace), motion.side * motion.pace < 0
        times = jnp.where(nearing & (self.thaw > 0), distance / speed, jnp.inf)
        # The umbrella's rate is at most a mean of those of its terms, weighted by their shares.
        if base.signed_rate is along and base.heading is None:
            each = jnp.where(nearing, 0, decay * speed)
        else:
            scale = self.preconditioner.scale
            slopes = (decay * motion.side)[:, None] * (
                jnp.diag(scale) if scale.ndim == 1 else scale
            )
            rates = jax.vmap(lambda slope: jnp.ravel(base.signed_rate(motion.velocity, slope)))
            each = jnp.maximum(rates(slopes), 0).sum(axis=1)
        shares = jnp.where(nearing, 1, terms / (1 + terms))
        ceiling = jnp.minimum(jnp.sum(each * shares), jnp.max(jnp.where(motion.side, each, 0)))
        ceiling += jnp.sum(jnp.where(motion.side, 0, self.thaw * speed * (1 + height))) + _TIDYING
        wait, level = noise.exponential / ceiling, noise.uniform * ceiling
        reached = jnp.where(times.min() <= wait, jnp.argmin(times), -1)
        return jnp.minimum(times.min(), wait), (reached, level)

    def hit(self, base: Dynamics, key: jax.Array, state: Any, given: Any) -> Any:
        """The state after what `next` foresaw."""
        (motion, _, terms), (height, decay) = self._place(state), self.umbrella
        (reached, level), total, index = given, 1 + terms.sum(), jnp.arange(len(terms))
        thaws = jnp.where(motion.side, 0, self.thaw * jnp.abs(motion.pace) * (1 + height / total))
        slope = self.preconditioner.pull(terms / total * decay * motion.side)
        bounce = jnp.maximum(base.signed_rate(motion.velocity, slope), 0).sum()
        # The rare rates come first, where a uniform has the most digits.
        ends = jnp.cumsum(thaws)
        thawed = (reached < 0) & (index == jnp.sum(ends <= level)) & (thaws > 0)
        bounced = (reached < 0) & (level >= ends[-1]) & (level < ends[-1] + bounce)
        velocity = lanes.cond(
            bounced,
            lambda: base.jump(key, state[0], motion.velocity, slope).astype(slope.dtype),
            lambda: motion.velocity,
        )
        stuck = (motion.side == 0) | (index == reached)
        side = jnp.where(thawed, jnp.sign(motion.pace), jnp.where(stuck, 0, motion.side))
        # A slab may have a kink at 0, so rounding must not leave a thawed xⱼ on the wrong side.
        sizes = jax.tree.map(jnp.abs, self.preconditioner).locate(jnp.abs(state[0]))
        aim = 16 * jnp.finfo(sizes.dtype).eps * sizes * side
        astray = jnp.where(stuck, self.preconditioner.locate(state[0]) - aim, 0)
        return state[0] - self.inverse.push(astray), self._packed(base, velocity, side)

    def keeps(self, state: Any, uniform: jax.Array) -> jax.Array:
        """Whether a draw is kept."""
        return uniform * (1 + self._place(state)[2].sum()) <= 1
