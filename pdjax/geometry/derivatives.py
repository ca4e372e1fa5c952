"""Refuse a density whose derivatives by autodiff belong to some other density."""

import contextlib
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
from pdjax.tracing.widen import CANNOT_WIDEN, in_float64, widened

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


def _curve(order: int, function: Any, own: Any, time: jax.Array) -> Any:
    (start, step), *row = own
    both = jax.value_and_grad(lambda time: function(start + time * step, *row))
    if order == 1:
        return both(time)
    return jax.jvp(lambda time: jnp.stack(both(time)), (time,), (jnp.ones_like(time),))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_chords(order: int, wide: bool, function: Any, grain: Any, *each: Any) -> jax.Array:
    def on_chord(own: Any) -> jax.Array:
        curve = functools.partial(_curve, order)
        curve = functools.partial(widened, curve) if wide else curve
        dtype = np.float64 if wide else grain.dtype
        return slopes.disagree(lambda time: curve(function, own, time), grain, dtype)

    return jax.lax.map(on_chord, each)


def _disagreements(order: int, function: Any, grain: Any, *each: Any) -> np.ndarray:
    """For each chord, whether they disagree. In float32, a large constant would hide that."""
    # A callback's or a solver's own error would stand out from float64's.
    if grain.dtype == np.float32 and not function.is_open_ended:
        with contextlib.suppress(*CANNOT_WIDEN), in_float64():
            return np.asarray(_on_chords(order, True, jax.device_get(function), grain, *each))
    return np.asarray(_on_chords(order, False, function, grain, *each))


def check_derivatives(posterior: Posterior, preconditioner: Preconditioner, order: int) -> None:
    """Compare `order` derivatives with differences, on chords through the preconditioner's bulk.

    The prior is tried on 32 chords, and 1,024 evenly spread rows on one each.
    """
    layout, rows, generator = posterior.layout, posterior.rows, np.random.default_rng(0)
    centre = np.asarray(preconditioner.centre, layout.dtype)
    grain = layout.dtype.type(preconditioner.resolution(layout.dtype) / _LENGTH)

    def suspects(function: Any, chord: Any, chords: Any, some: Any) -> np.ndarray:
        """The coordinates along which alone they disagree, from the start of one chord."""
        size = min(layout.size, _ROWS)
        steps = (_LENGTH * np.eye(size, layout.size) * preconditioner.deviations()).astype(
            layout.dtype
        )
        start, *row = jax.tree.map(lambda leaf: leaf[np.full(size, chord)], (chords[0], *some))
        found = _disagreements(order, function, grain, (start, steps), *row)
        return np.pad(1.0 * found, (0, layout.size - size))

    def check(name: str, function: Any, count: int, *some: Any) -> None:
        if not _is_suspect(function, centre, *jax.tree.map(lambda leaf: leaf[0], some)):
            return
        start, step = generator.standard_normal((2, count, layout.size))
        step *= _LENGTH / np.linalg.norm(step, axis=1, keepdims=True)
        start, end = preconditioner.to_free([1.5 * start, 1.5 * start + step])
        chords = start.astype(layout.dtype), (end - start).astype(layout.dtype)
        wrong = _disagreements(order, function, grain, chords, *some)
        if wrong.any():
            place = layout.describe(
                start[wrong.argmax()], suspects(function, wrong.argmax(), chords, some)
            )
            raise SamplingError(
                f"The derivatives of {name} disagree with its values near "
                f"{place}, so the result would be that of "
                f"another density. {slopes.REMEDY}."
            )

    check("the log-density" if rows is None else "`log_prior`", posterior.potential.prior, _CHORDS)
    if rows is not None:
        index = np.arange(_ROWS) * rows.count // _ROWS
        check("`log_likelihood`", posterior.potential.row, _ROWS, rows.take(index))
