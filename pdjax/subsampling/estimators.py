"""What one drawn row adds to an estimate of the gradient."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from pdjax.core.parts import Part

RowGradient = Callable[[jax.Array, Any], jax.Array]


class Estimator(Part):
    """An unbiased gradient from one row, for use as `estimator`. Subclass it, with any fields.

    Write Uᵢ for minus row i's log-likelihood, x for the flat unconstrained position, of shape
    (d,), and x̂ for the centre. With n rows and a uniform I, the estimate of Σᵢ ∇Uᵢ(x) is

        ∇surrogate(x) + n·term(row I).

    So the terms must add up to Σᵢ ∇Uᵢ − ∇surrogate, which is checked at set-up. The estimate may
    depend on the position, and never on the velocity or the past (Bierkens, Fearnhead and
    Roberts, 2019). `scale` takes it too, and needs no `limits`.

    Example:
        >>> import jax, jax.numpy as jnp, numpy as np, pdjax
        >>> class Bounded(pdjax.mcmc.Estimator):
        ...     def limits(self, centre):
        ...         return 1.0, 0.0, 0.0  # each row's gradient below is a tanh
        >>> row = lambda x, y: -jnp.logaddexp(x - y, y - x)
        >>> model = pdjax.Model(lambda x: -(x**2) / 200, row, np.linspace(2, 4, 9))
        >>> result = pdjax.sample(model, 0.0, key=jax.random.key(0), estimator=Bounded())
        >>> round(float(result.draws.mean()))
        3
    """

    kind: ClassVar[str] = "user"
    order: ClassVar[int] = 0  # the Taylor terms of Σᵢ ∇Uᵢ at x̂ that pdjax adds by itself
    batch: ClassVar[int] = 1
    proved: ClassVar[bool] = False

    def term(self, gradient: RowGradient, x: jax.Array, centre: jax.Array, row: Any) -> jax.Array:
        """A row's term, of shape (d,). `gradient(x, row)` is that row's ∇Uᵢ(x)."""
        return gradient(x, row)

    def surrogate(self, x: jax.Array, centre: jax.Array) -> Any:
        """A scalar whose gradient is added exactly. Its bounds are proved with the prior's."""
        return 0.0

    def limits(self, centre: Any) -> tuple[float, float, float]:
        """c₀, c₁ and c₂ with ‖term‖ ≤ c₀ + c₁r + c₂r² for every row, at r = ‖x − x̂‖."""
        raise TypeError(f"{type(self).__name__} must define `limits`, which bounds its terms.")


class FirstOrder(Estimator):
    """The control variate ∇Uᵢ(x̂)."""

    order: ClassVar[int] = 1

    def term(self, gradient: RowGradient, x: jax.Array, centre: jax.Array, row: Any) -> jax.Array:
        return gradient(x, row) - gradient(centre, row)


class SecondOrder(Estimator):
    """The control variate ∇Uᵢ(x̂) + ∇²Uᵢ(x̂)(x − x̂)."""

    order: ClassVar[int] = 2

    def term(self, gradient: RowGradient, x: jax.Array, centre: jax.Array, row: Any) -> jax.Array:
        step = jnp.subtract(x, centre)
        at_centre, change = jax.jvp(lambda x: gradient(x, row), (centre,), (step,))
        return gradient(x, row) - at_centre - change


TAYLOR = Estimator(), FirstOrder(), SecondOrder()
