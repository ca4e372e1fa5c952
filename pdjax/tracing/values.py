"""Questions about values that only JAX's internals can answer."""

from typing import Any

import jax
from jax.extend.core import Primitive, get_opaque_trace_state

__all__ = ["Primitive", "eagerly", "evaluate", "is_traced", "is_tracing"]

evaluate = jax.core.eval_jaxpr
eagerly = jax.core.eval_context


def is_traced(tree: Any) -> bool:
    """Whether any value in a pytree is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or another transformation."""
    state = get_opaque_trace_state()
    with eagerly():
        return state != get_opaque_trace_state()
