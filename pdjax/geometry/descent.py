"""Going downhill: optax to come near the mode, then Newton steps that also whiten."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.geometry.expansion import expansion, has_hessian
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior, Potential
from pdjax.targets.rows import Rows
from pdjax.tracing.compiling import quick_jit

PILOT_ROWS = 2**16
_OPTAX_STEPS = 500
_NEWTON_STEPS = 60
_DIFFERENCE = 0.05  # in standard deviations: well above a solver's own error
_TOLERANCE = 1e-4  # of the Newton step, in posterior standard deviations

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Point(NamedTuple):
    """A free position with its potential and gradient."""

    position: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        """Whether both the potential and its gradient are."""
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


def line_search(objective: Objective, point: Point, step: np.ndarray, slack: float) -> Point | None:
    """The first of step, step/4, … that lowers the potential, give or take `slack`."""
    fall = -float(point.gradient @ step)
    for _ in range(40):
        position = point.position + step
        trial = Point(position, *objective(position))
        if trial.finite and trial.value <= point.value - 1e-4 * fall + slack:
            return trial
        step, fall = step / 4, fall / 4
        if trial.finite and fall < 1e-12 and trial.value - point.value < 1e-9:
            break
    return None


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax  # which many fits never need

    method = optax.scale_by_lbfgs()
    return method.init, quick_jit(method.update)


def lbfgs(
    objective: Objective, point: Point, dtype: Any, steps: int = _OPTAX_STEPS, fall: float = 1e-2
) -> Point:
    """The point at which L-BFGS has gained less than `fall` in each of three steps."""
    # The line search runs on the host, so the model is compiled once and may stream its rows.
    init, update = _lbfgs()
    # It starts as zeros, and JAX would compile a program for each array of them.
    shapes = jax.eval_shape(init, np.asarray(point.position, dtype))
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    slow_steps = 0
    for _ in range(steps):
        gradient, position = np.asarray(point.gradient, dtype), np.asarray(point.position, dtype)
        direction, state = update(gradient, state, position)
        step = -np.asarray(direction, np.float64)
        if not -np.inf < step @ point.gradient < 0:
            step = -point.gradient / max(1.0, float(np.linalg.norm(point.gradient)))
        better = line_search(objective, point, step, 0.0)
        if better is None:
            break
        slow_steps = slow_steps + 1 if point.value - better.value < fall else 0
        point = better
        if slow_steps == 3:
            break
    return point


def _user_optimizer(optimizer: Any, posterior: Posterior, weight: float, start: Any) -> np.ndarray:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def run(potential: Potential, stacked: Any, start: jax.Array) -> jax.Array:
        def value_fn(free: jax.Array) -> jax.Array:
            return potential.total(free, stacked)

        def step(carry: Any) -> Any:
            count, free, state, best, least, _ = carry
            value, grad = jax.value_and_grad(value_fn)(free)
            updates, state = optimizer.update(
                grad, state, free, value=value, grad=grad, value_fn=value_fn
            )
            moved = optax.apply_updates(free, updates)
            better = (value < least) & jnp.isfinite(value) & jnp.isfinite(grad).all()
            settled = (count > 20) & (jnp.abs(value - least) < 1e-4) | ~jnp.isfinite(value)
            best, least = jnp.where(better, free, best), jnp.where(better, value, least)
            return count + 1, moved, state, best, least, settled

        carry = (0, start, optimizer.init(start), start, jnp.asarray(jnp.inf, start.dtype), False)
        return jax.lax.while_loop(lambda c: (c[0] < _OPTAX_STEPS) & ~c[5], step, carry)[3]

    stacked = None if posterior.rows is None else posterior.rows.stacked
    if stacked is not None:
        stacked = stacked._replace(weight=stacked.weight * weight)
    return np.asarray(run(posterior.potential, stacked, start), np.float64)


def pilot_of(posterior: Posterior) -> tuple[Posterior, float]:
    """A random subsample of tall data, and the number of rows that each of its rows stands for."""
    rows = posterior.rows
    if rows is None or rows.count <= 2 * PILOT_ROWS:
        return posterior, 1.0
    subsample = Rows(rows.spread(PILOT_ROWS), rows.dtype, rows.chunk_size, booleans=rows.booleans)
    return dataclasses.replace(posterior, rows=subsample), rows.count / PILOT_ROWS


def approach(posterior: Posterior, start: Point, optimizer: Any) -> Point:
    """A point no higher than `start`, found by an optax optimiser: L-BFGS if None."""
    pilot, weight = pilot_of(posterior)
    dtype = posterior.layout.dtype
    if optimizer is not None:
        position = _user_optimizer(optimizer, pilot, weight, np.asarray(start.position, dtype))
    else:
        # The pilot keeps the prior at full strength, which holds rarely seen effects in place.
        first = Point(start.position, *pilot.value_and_gradient(start.position))
        position = lbfgs(pilot.value_and_gradient, first, dtype).position
    end = Point(position, *posterior.value_and_gradient(position))
    return end if end.finite and end.value <= start.value else start


def inverse_root(hessian: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """B with Bᵀ|H|B = I, the eigenvalues of H at unit diagonal, and the lowest one's direction."""
    diagonal = np.abs(np.diag(hessian))
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian * unit * unit[:, None])
    # With no curvature at all there is nothing to go by, so that scale is left alone.
    sizes = np.where(values == 0, 1.0, np.maximum(np.abs(values), floor))
    root = unit[:, None] * (vectors / np.sqrt(sizes)) @ vectors.T
    return root, values, root @ vectors[:, 0]


def whitened_expansion(
    posterior: Posterior, preconditioner: Preconditioner
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened gradient and Hessian, from differences of gradients if autodiff has none."""
    if has_hessian(posterior):
        return expansion(posterior, preconditioner)
    scale, size = preconditioner.matrix(), len(preconditioner.centre)
    steps = _DIFFERENCE * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    points = preconditioner.to_free(steps)
    slopes = np.array([posterior.value_and_gradient(x)[1] for x in points]) @ scale
    hessian = (slopes[1 : size + 1] - slopes[size + 1 :]) / (2 * _DIFFERENCE)
    return slopes[0], (hessian + hessian.T) / 2


def polish(posterior: Posterior, point: Point) -> tuple[Preconditioner, bool]:
    """Newton steps from `point`: the Laplace preconditioner, and whether they converged.

    Each Hessian is taken in the preconditioner of the last, so ill-conditioning never meets the
    working precision all at once. Convergence is a step that is small against the posterior's own
    width.
    """
    dtype = posterior.layout.dtype
    eps = float(np.finfo(dtype).eps)
    scale = np.eye(posterior.layout.size)
    last_length = np.inf
    for _ in range(_NEWTON_STEPS):
        preconditioner = Preconditioner(point.position, scale).rounded(dtype)
        gradient, hessian = whitened_expansion(posterior, preconditioner)
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            break
        root, values, lowest = inverse_root(hessian, 100 * eps)
        scale = preconditioner.matrix() @ root
        if not np.abs(scale).max() < np.finfo(dtype).max ** 0.5:
            return preconditioner, False
        step = -root.T @ gradient
        length = float(np.linalg.norm(step))
        moved = Preconditioner(point.position + scale @ step, scale)
        resolution = moved.resolution(dtype)
        if not resolution < 1:
            return Preconditioner(point.position, scale), False
        # Rounding sets a floor, seen as a step that has stopped shrinking.
        small = length < max(_TOLERANCE, resolution) or last_length / 2 < length < 0.02
        if small and values[0] > 1e4 * eps and np.abs(np.diag(hessian) - 1).max() < 0.1:
            return moved, True
        move = scale @ step
        if values[0] < 0 and length < 0.1:
            # The gradient vanishes at a saddle too, and the way down is along negative curvature.
            move = move + preconditioner.matrix() @ lowest * (-1 if gradient @ lowest > 0 else 1)
        slack = 8 * eps * abs(point.value) if length < 1 else 0.0
        better = line_search(posterior.value_and_gradient, point, move, slack)
        stuck = better is None or point.value - better.value <= slack
        if (
            stuck
            and not length < 0.9 * last_length
            and np.allclose(root, np.eye(len(root)), 0.1, 0.1)
        ):
            break
        point, last_length = better or point, length
    return Preconditioner(point.position, scale), False
