"""Whitened coordinates, in which the posterior is near N(0, I)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def product(matrix: Any, vector: Any) -> jax.Array:
    """`matrix @ vector` at full precision on every device."""
    return jnp.matmul(matrix, vector, precision="highest")


class Preconditioner(NamedTuple):
    """The map x = centre + scale·z. `scale` has shape (d, d), or (d,) for a diagonal."""

    centre: Any
    scale: Any

    def push(self, step: jax.Array) -> jax.Array:
        """A whitened displacement as a displacement of x."""
        return self.scale * step if self.scale.ndim == 1 else product(self.scale, step)

    def pull(self, gradient: jax.Array) -> jax.Array:
        """A gradient in x as a gradient in z."""
        return self.scale * gradient if self.scale.ndim == 1 else product(gradient, self.scale)

    def locate(self, whitened: jax.Array) -> jax.Array:
        """The free position x of a whitened position z."""
        return self.centre + self.push(whitened)

    def rounded(self, dtype: Any) -> "Preconditioner":
        """This preconditioner as NumPy arrays of the working precision."""
        return Preconditioner(np.asarray(self.centre, dtype), np.asarray(self.scale, dtype))

    def matrix(self) -> np.ndarray:
        """The scale as a dense float64 matrix."""
        scale = np.asarray(self.scale, np.float64)
        return np.diag(scale) if scale.ndim == 1 else scale

    def to_free(self, whitened: Any) -> np.ndarray:
        """`locate` on the host in float64, for positions with any leading axes."""
        whitened, scale = np.asarray(whitened, np.float64), np.asarray(self.scale, np.float64)
        return self.centre + (whitened * scale if scale.ndim == 1 else whitened @ scale.T)

    def to_whitened(self, free: Any) -> np.ndarray:
        """The inverse of `to_free`."""
        offset = np.asarray(free, np.float64) - self.centre
        if self.scale.ndim == 1:
            return offset / self.scale
        return offset @ self.inverse().T

    def deviations(self) -> np.ndarray:
        """The standard deviation of each coordinate of x when z is N(0, I)."""
        scale = np.asarray(self.scale, np.float64)
        return np.abs(scale) if scale.ndim == 1 else np.linalg.norm(scale, axis=1)

    def inverse(self) -> np.ndarray:
        """The inverse of `matrix`."""
        spread = self.deviations()
        return np.linalg.inv(self.matrix() / spread[:, None]) / spread

    def resolution(self, dtype: Any) -> float:
        """How far rounding x to `dtype` can move z, near the centre."""
        step = np.finfo(dtype).eps * (np.abs(self.centre) + self.deviations())
        if self.scale.ndim == 1:
            return float(np.max(step / self.deviations()))
        try:
            return float(np.max(np.linalg.norm(self.inverse() * step, axis=1)))
        except np.linalg.LinAlgError:
            return np.inf


class Umbrella(NamedTuple):
    """The function s(x) = 1 + Σⱼ heightⱼ·exp(−decayⱼ|xⱼ|), over the xⱼ that are not stuck at 0."""

    height: Any
    decay: Any


class Geometry(NamedTuple):
    """What is known of a posterior's shape, and the coordinates in which a sampler moves.

    Attributes:
        preconditioner: the sampler's coordinates. Its centre is that of the control variates.
        bulk: the coordinates in which the posterior is near N(0, I).
        gaussian: whether probes found it so.
        slow_decay: whether, beyond its bulk, it falls more slowly than a log-concave density can.
        offset: the distance from the centre to the bulk's, in the sampler's coordinates.
        walled: whether the density stops being finite where it has mass.
        umbrella, starts, chances: under spikes, what eases the way to 0, some typical free
            positions, and a guess at each coordinate's chance of being free.
    """

    preconditioner: Preconditioner
    bulk: Preconditioner
    gaussian: bool
    slow_decay: bool = False
    offset: float = 0.0
    walled: bool = False
    umbrella: Umbrella | None = None
    starts: np.ndarray | None = None
    chances: np.ndarray | None = None

    def moved(self, centre: Any = None, scale: Any = None) -> "Geometry":
        """With another centre or scale for the sampler. None keeps the present one."""
        old = self.preconditioner
        new = Preconditioner(
            old.centre if centre is None else centre, old.scale if scale is None else scale
        )
        offset = float(np.linalg.norm(new.to_whitened(self.bulk.centre)))
        return self._replace(preconditioner=new, offset=offset)

    @property
    def on_bulk(self) -> bool:
        """Whether the sampler's coordinates are those of the bulk."""
        return all(map(np.array_equal, self.preconditioner, self.bulk))

    def variances(self) -> tuple[float, float]:
        """The bulk's least and greatest variance, in the sampler's coordinates."""
        if np.array_equal(self.preconditioner.scale, self.bulk.scale):
            return 1.0, 1.0
        relative = self.preconditioner.inverse() @ self.bulk.matrix()
        widths = np.linalg.svd(relative, compute_uv=False)
        return float(widths[-1]) ** 2, float(widths[0]) ** 2
