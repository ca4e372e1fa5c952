"""Turn a closure into a pytree, so that its arrays are arguments and its code is a cache key."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    fingerprint: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hoisted:
    """A traced function. Two with the same code share compiled loops, whatever they close over."""

    constants: list[jax.Array]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> jax.Array:
        (value,) = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return value

    @property
    def has_loop(self) -> bool:
        """Whether the code holds a `scan`, at any depth."""
        return " scan[" in str(self.program.jaxpr)

    @property
    def is_open_ended(self) -> bool:
        """Whether its time may depend on its arguments, as an adaptive solver's does."""
        code = str(self.program.jaxpr)
        return " while[" in code or "callback" in code


def hoist(function: Callable[..., jax.Array], *examples: Any) -> Hoisted:
    """Trace a scalar `function` at the shapes of `examples`, lifting out what it closes over.

    The function must be differentiable in its first argument. Matrix products are traced at
    full precision, since accelerators otherwise round them by more than any bound allows.
    """
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(function)(*examples)
    constants = [jnp.asarray(constant) for constant in closed.consts]

    def evaluate(constants: list[jax.Array], *args: Any) -> jax.Array:
        return Hoisted(constants, _Program(closed.jaxpr, ""))(*args)

    # A printed jaxpr hides nested constants and custom derivatives; lowered code shows both.
    # Unused arguments are kept, or code that reads another column would look the same.
    both = jax.jit(jax.value_and_grad(evaluate, argnums=1), keep_unused=True)
    traced = both.trace(constants, *examples)
    # A stop inside a custom rule leaves no mark in that code, but changes the second derivative.
    code = traced.lower().as_text() + str(str(traced.jaxpr).count("stop_gradient"))
    signature = str([jax.typeof(leaf) for leaf in jax.tree.leaves((constants, examples))])
    fingerprint = hashlib.sha256((code + signature).encode()).hexdigest()
    if "callback" in code:
        # The code does not say which Python function is called, so share nothing.
        fingerprint += str(id(closed.jaxpr))
    return Hoisted(constants, _Program(closed.jaxpr, fingerprint))
