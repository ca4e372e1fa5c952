"""Certify the derivatives of the prior, or of each row of a chunk, on a ladder of balls."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import enclose
from pdjax.core.parts import Part, static
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior, Potential
from pdjax.targets.rows import Chunk
from pdjax.tracing.compiling import QuickJit, quick_jit

_FEW = 32  # parameters, up to which a mixture's second proof is worth its memory


class Sizes(NamedTuple):
    """Bounds on a potential's derivatives in z, one for each ball, as in `Enclosure`.

    A second-order expansion misses its gradient by at most `remainder`·‖z‖². `centre` and `edge`
    bound what the chosen order misses, with rounding, at z = 0 and at the ball's edge.
    """

    first: Any
    kink: Any
    bend: Any
    third: Any
    remainder: Any
    centre: Any
    edge: Any


class Balls(NamedTuple):
    """What the interpreter proves, as in `Enclosure`, with axes (ball, row)."""

    first: Any
    kink: Any
    bend: Any
    third: Any
    switches: Any


def _prove(
    care: str,
    chunk: Chunk | None,
    potential: Potential,
    preconditioner: Preconditioner,
    radii: jax.Array,
    norm_weights: Any,
) -> Balls:
    origin, locate = jnp.zeros_like(preconditioner.centre), preconditioner.locate
    prove = functools.partial(enclose, thorough=care == "thorough" and len(origin) <= _FEW)

    def of_part(function: Any, radius: jax.Array, *row: Any) -> Balls:
        if norm_weights is None:
            ball = prove(lambda z: function(locate(z), *row), origin, radius)
        else:
            radius = radius * norm_weights
            ball = prove(lambda w: function(locate(w / norm_weights), *row), origin, radius)
        return Balls(ball.first, ball.kink, ball.bend, ball.third, ball.switches)

    def on_ball(radius: jax.Array) -> Balls:
        if chunk is None:
            return jax.tree.map(jnp.atleast_1d, of_part(potential.prior, radius))
        each = jax.vmap(lambda row: of_part(potential.row, radius, row))(chunk.rows)
        return jax.tree.map(lambda size: jnp.where(chunk.weight > 0, size, False), each)

    return jax.vmap(on_ball)(radii)


PROVE = {
    care: quick_jit(functools.partial(_prove, care), level, calls=calls)
    for care, level, calls in [("sparing", 3, 2**10), ("plain", 2, 2**4), ("thorough", 2, 2**4)]
}
"""`Balls` for a chunk's rows, or for None of the prior."""


def _shares(radii: np.ndarray) -> np.ndarray:
    """∫ (1 − t) dt where tR lies in each shell, with axes (ball of radius R, shell)."""
    left = np.maximum(1 - np.hstack([0, radii]) / radii[:, None], 0) ** 2
    return ((left[:, :-1] - left[:, 1:]) / 2 * (1 + 1e-5)).astype(radii.dtype)


def _remainder(third: Any, shares: Any) -> Any:
    """∫₀¹ (1 − t)·third(tR) dt for each ball's radius R, from Taylor's theorem along a ray.

    Most of the weight is near the centre, where the smaller balls' bounds hold.
    """
    xp, least, found = third.__array_namespace__(), third[-1], 0
    for inner in reversed(range(len(shares))):
        least, share = xp.minimum(least, third[inner]), shares[:, inner, None]
        found = found + xp.where(share > 0, share * least, 0)
    return found


class Sizing(Part):
    """From `Balls` to `Sizes`: by NumPy, or inside compiled code. `Question` makes it."""

    radii: Any
    rounding: Any  # the most that two rounded positions differ
    shares: Any  # if there is an extra ball, for the remainder
    order: int = static()

    @np.errstate(invalid="ignore", over="ignore")
    def __call__(self, balls: Balls) -> tuple[Sizes, Any]:
        """Bounds and switches with axes (ball, row). One that serves every ball is given once."""
        if self.shares is None:
            remainder = balls.third / 2
        else:
            remainder = _remainder(balls.third, self.shares)[1:]
            balls = Balls(*(size[1:] for size in balls))
        # Differences of nearly equal gradients keep their rounding errors, however small they get.
        centre = 8 * np.finfo(self.radii.dtype).eps * balls.first
        if self.order == 0:
            centre = edge = centre + balls.first
        else:
            centre += self.rounding * balls.bend
            centre += balls.kink if self.order == 1 else 0
            slope = balls.bend if self.order == 1 else remainder
            edge = centre + slope * self.radii[:, None] ** self.order
        return Sizes(*balls[:-1], remainder, centre, edge), balls.switches


class Question(NamedTuple):
    """What is to be proved, in the working precision.

    Attributes:
        order: how many Taylor terms of the gradient are subtracted: 0, 1 or 2.
        grain: how far rounding can move z.
        chunks: how many the rows make.
        care: "plain"; "thorough", for a tighter `remainder`; or "sparing", under which the largest
            ball stands for them all, since its bounds hold on the smaller ones too.
        norm_weights: a diagonal D ≤ 1. Derivatives are then in w = Dz, on the same balls.
    """

    potential: Potential
    preconditioner: Preconditioner
    radii: np.ndarray
    order: int
    grain: float
    chunks: int
    care: str = "thorough"
    norm_weights: Any = None

    @classmethod
    def of(
        cls, posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray, order: int
    ) -> "Question":
        """A thorough one, in the Euclidean norm."""
        dtype = posterior.layout.dtype
        grain = preconditioner.resolution(dtype) * math.sqrt(posterior.layout.size)
        given = preconditioner.rounded(dtype), np.asarray(radii, dtype)
        return cls(posterior.potential, *given, order, grain, posterior.chunks)

    @property
    def _proved_radii(self) -> np.ndarray:
        if self.care == "thorough":  # An extra ball serves the remainder alone.
            return np.append(self.radii[0] / 2, self.radii)
        return self.radii[-1:] if self.care == "sparing" else self.radii

    @property
    def program(self) -> QuickJit:
        """The one of `PROVE` that answers it."""
        return PROVE[self.care].over(self.chunks)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What `PROVE` takes after the chunk."""
        return self.potential, self.preconditioner, self._proved_radii, self.norm_weights

    @property
    def sizing(self) -> Sizing:
        """What reads the answer of `program`."""
        shares = _shares(self._proved_radii) if self.care == "thorough" else None
        rounding = self.radii.dtype.type(max(2 * self.grain, 1e-30))
        return Sizing(self.radii, rounding, shares, self.order)

    def answer(self, chunk: Chunk | None) -> tuple[Sizes, np.ndarray]:
        """`Sizes` and switches for a chunk's rows, or for None of the prior."""
        return self.sizing(jax.device_get(self.program(chunk, *self.arguments)))


def bound_chunk(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray, chunk: Chunk | None
) -> tuple[Sizes, np.ndarray]:
    """The bounds of the sum of some rows on each ball, and where its continuity is unproved."""
    sizes, switches = Question.of(posterior, preconditioner, radii, 1).answer(chunk)
    return Sizes(*np.array(sizes, np.float64).sum(axis=2)), np.asarray(switches.any(axis=1))


def bound_prior(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray
) -> tuple[Sizes, np.ndarray]:
    """`bound_chunk` for the prior."""
    return bound_chunk(posterior, preconditioner, radii, None)
