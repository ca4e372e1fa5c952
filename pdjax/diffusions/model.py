"""From a user's drift, diffusion and start to coefficients on flat vectors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks
from pdjax.diffusions.euler import Diffusion
from pdjax.targets.integers import check_function
from pdjax.targets.layout import element_names, in_words
from pdjax.tracing.hoist import Hoisted, hoist
from pdjax.tracing.values import eagerly, is_traced


def _is_array(node: Any) -> bool:
    """Whether a node is a list such as `[0, x]`, which stands for one array."""
    return isinstance(node, list) and all(
        _is_array(item) or getattr(item, "ndim", 0) == 0 and jax.tree_util.all_leaves([item])
        for item in node
    )


def _real(name: str, leaf: Any) -> jax.Array:
    try:
        array = jnp.asarray(leaf if is_traced(leaf) else np.asarray(leaf))
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold real numbers; got {leaf!r}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must hold real numbers; got {leaf!r}.")
    return array


def _arrays(name: str, tree: Any) -> tuple[list[jax.Array], Any]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_array)
    return [_real(name, leaf) for leaf in leaves], structure


class Shape:
    """The structure of `start`. Unlike a target's layout, it works on traced values."""

    def __init__(self, start: Any) -> None:
        leaves, self.structure = _arrays("start", start)
        self.shapes = [leaf.shape for leaf in leaves]
        self.size = sum(leaf.size for leaf in leaves)
        if self.size == 0:
            raise ValueError("`start` holds no number. Give it at least one.")
        self.dtype = jnp.promote_types(jnp.result_type(float, *leaves), jnp.float32)

    def flatten(self, name: str, position: Any) -> jax.Array:
        """Positions with any leading axes, as an array of shape (..., d)."""
        leaves, structure = _arrays(name, position)
        if self.shapes == [()] and structure != self.structure and len(leaves) == 1:
            structure = self.structure
        if self.shapes == [(1,)] and len(leaves) == 1 and leaves[0].shape[-1:] != (1,):
            leaves = [leaves[0][..., None]]
        batch = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])] if leaves else ()
        shapes = [leaf.shape for leaf in leaves]
        if structure != self.structure or shapes != [batch + shape for shape in self.shapes]:
            raise ValueError(
                f"`{name}` must be shaped like `start`, {self.structure} with shapes "
                f"{self.shapes}; got {structure} with shapes {shapes}."
            )
        if not is_traced(position) and not all(
            np.isfinite(leaf).all() for leaf in jax.tree.leaves(position)
        ):
            raise ValueError(f"`{name}` must be finite; got {position!r}.")
        parts = zip(leaves, self.shapes, strict=True)
        flat = [leaf.reshape(*batch, math.prod(shape)).astype(self.dtype) for leaf, shape in parts]
        return jnp.concatenate(flat, axis=-1)

    def unflatten(self, flat: jax.Array) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(jnp.split(flat, ends[:-1], axis=-1), self.shapes, strict=True)
        return self.structure.unflatten([part.reshape(flat.shape[:-1] + s) for part, s in parts])

    @functools.cached_property
    def names(self) -> list[str]:
        return element_names(self.structure.unflatten([np.empty(s, bool) for s in self.shapes]))

    def describe(self, flat: Any, suspicion: Any) -> str:
        """A position in words. Of many coordinates it shows those with the most `suspicion`."""
        return in_words(self.names, np.asarray(flat), np.asarray(suspicion))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Coefficient:
    """An array-valued function, held as the scalar function (x, u) -> <u, value(x)>."""

    paired: Hoisted
    like: jax.Array

    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.grad(self.paired, argnums=1)(x, self.like)


def _lifted(function: Callable[[jax.Array], jax.Array], shape: Shape) -> _Coefficient:
    x = jax.ShapeDtypeStruct((shape.size,), shape.dtype)
    like = jax.eval_shape(function, x)
    paired = hoist(lambda x, u: jnp.sum(u * function(x)), x, like)
    return _Coefficient(paired, jnp.zeros(like.shape, like.dtype))


def read_diffusion(drift: Any, diffusion: Any, time: Any, shape: Shape) -> Diffusion:
    """Check the coefficients' shapes, and lift out the arrays and tracers they close over."""
    size = shape.size
    for name, function in ("drift", drift), ("diffusion", diffusion):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of the position; got {function!r}.")

    def flat_drift(x: jax.Array) -> jax.Array:
        leaves, structure = _arrays("drift(x)", drift(shape.unflatten(x)))
        shapes = [leaf.shape for leaf in leaves]
        alike = structure == shape.structure and shapes == shape.shapes
        if not alike and shapes != [(size,)] and not (size == 1 and shapes == [()]):
            raise ValueError(
                f"`drift(x)` must be shaped like `start`, or have shape ({size},); got {shapes}."
            )
        return jnp.concatenate([leaf.ravel() for leaf in leaves]).astype(x.dtype)

    def flat_noise(x: jax.Array) -> jax.Array:
        returned = diffusion(shape.unflatten(x))
        noise = _real("diffusion(x)", jnp.asarray(returned)).astype(x.dtype)
        if noise.size == size == 1:
            return noise.reshape(1, 1)
        if noise.ndim != 2 or noise.shape[0] != size:
            raise ValueError(
                f"`diffusion(x)` must be a matrix σ of shape ({size}, m); got shape "
                f"{noise.shape}. For independent noise, use jnp.diag or jnp.eye."
            )
        if noise.shape[1] < size:
            raise ValueError(
                f"`diffusion(x)` has shape {noise.shape}, so its covariance σσᵀ is singular. "
                f"Give every coordinate some noise: σ needs at least {size} columns."
            )
        return noise

    return Diffusion(
        _lifted(flat_drift, shape), _lifted(flat_noise, shape), scalar("time", time, shape)
    )


def check_indices(model: Diffusion, start: jax.Array) -> None:
    """Refuse a coefficient that indexes out of range, or whose integers wrap round."""
    generator = np.random.default_rng(0)
    near = (np.asarray(start) + generator.uniform(0.05, 0.1, start.shape)).astype(start.dtype)
    for name, part in ("`drift`", model.drift), ("`diffusion`", model.noise):
        if isinstance(part, _Coefficient):
            weights = generator.uniform(1, 2, part.like.shape).astype(start.dtype)
            with eagerly():
                check_function(name, part.paired, near, weights)


def scalar(name: str, value: Any, shape: Shape) -> jax.Array:
    """A positive number in the working precision. A traced one is checked by the run instead."""
    if not is_traced(value):
        value = checks.positive_number(name, value)
    elif jnp.ndim(value):
        raise ValueError(f"`{name}` must be one number; got shape {jnp.shape(value)}.")
    return jnp.asarray(value).astype(shape.dtype)
