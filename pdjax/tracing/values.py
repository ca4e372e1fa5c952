"""Questions about values that only JAX's internals can answer."""

from typing import Any

import jax
from jax.extend.core import Primitive

__all__ = ["Primitive", "eagerly", "evaluate", "is_traced"]

evaluate = jax.core.eval_jaxpr
eagerly = jax.core.eval_context


def is_traced(tree: Any) -> bool:
    """Whether any value in a pytree is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
