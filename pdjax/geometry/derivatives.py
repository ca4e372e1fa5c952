"""Refuse a density whose derivatives by autodiff belong to some other density."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable, enclose
from pdjax.core import slopes
from pdjax.core.errors import SamplingError
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior

_CHORDS = 32
_ROWS = 1024
_LENGTH = 0.3  # in standard deviations


def _is_suspect(function: Any, centre: np.ndarray, *row: Any) -> bool:
    """Whether it has derivatives of its own. A certificate proves that they are the true ones."""
    if not slopes.sets_own_derivatives(function, centre, *row):
        return False
    try:
        jax.eval_shape(lambda: enclose(lambda t: function(centre + t, *row), jnp.zeros(1), 1))
    except Uncertifiable:
        return True
    return False


@functools.partial(jax.jit, static_argnums=0)
def _disagreements(order: int, function: Any, grain: Any, chords: Any, *rows: Any) -> jax.Array:
    def on_chord(own: Any) -> jax.Array:
        (start, step), *row = own
        both = jax.value_and_grad(lambda time: function(start + time * step, *row))

        def curve(time: jax.Array) -> Any:
            if order == 1:
                return both(time)
            return jax.jvp(lambda time: jnp.stack(both(time)), (time,), (jnp.ones_like(time),))

        return slopes.disagree(curve, grain, start.dtype)

    return jax.lax.map(on_chord, (chords, *rows))


def check_derivatives(posterior: Posterior, preconditioner: Preconditioner, order: int) -> None:
    """Compare `order` derivatives with differences, on chords through the preconditioner's bulk.

    The prior is tried on 32 chords, and 1,024 evenly spread rows on one each.
    """
    layout, rows, generator = posterior.layout, posterior.rows, np.random.default_rng(0)
    centre = np.asarray(preconditioner.centre, layout.dtype)

    def check(name: str, function: Any, count: int, *some: Any) -> None:
        if not _is_suspect(function, centre, *jax.tree.map(lambda leaf: leaf[0], some)):
            return
        start, step = generator.standard_normal((2, count, layout.size))
        step *= _LENGTH / np.linalg.norm(step, axis=1, keepdims=True)
        start, end = preconditioner.to_free([1.5 * start, 1.5 * start + step])
        chords = start.astype(layout.dtype), (end - start).astype(layout.dtype)
        grain = layout.dtype.type(preconditioner.resolution(layout.dtype) / _LENGTH)
        wrong = np.asarray(_disagreements(order, function, grain, chords, *some))
        if wrong.any():
            raise SamplingError(
                f"The derivatives of {name} disagree with its values near "
                f"{layout.describe(start[wrong.argmax()])}, so the result would be that of "
                f"another density. {slopes.REMEDY}."
            )

    check("the log-density" if rows is None else "`log_prior`", posterior.potential.prior, _CHORDS)
    if rows is not None:
        index = np.arange(_ROWS) * rows.count // _ROWS
        check("`log_likelihood`", posterior.potential.row, _ROWS, rows.take(index))
