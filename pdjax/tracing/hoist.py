"""Turn a closure into a pytree, so that its arrays are arguments and its code is a cache key."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from pdjax.core import devices
from pdjax.tracing.graph import bind, unclose
from pdjax.tracing.values import is_traced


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


def digest(arrays: Iterable[Any]) -> str:
    """A SHA-256 of the values of some arrays."""
    found = hashlib.sha256()
    for values in arrays:
        if jax.dtypes.issubdtype(getattr(values, "dtype", float), jax.dtypes.prng_key):
            values = jax.random.key_data(values)
        found.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return found.hexdigest()


def _held(part: Any) -> Iterator[Any]:
    """The arrays that a jaxpr, or the parameters of an operation, hold at any depth."""
    jaxpr, constants = unclose(part)
    if isinstance(part, tuple | list):
        for inner in part:
            yield from _held(inner)
    elif hasattr(jaxpr, "eqns"):
        yield from constants
        atoms = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
        yield from (atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val))
        yield from _held([[*step.params.values()] for step in jaxpr.eqns])


def _opened(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a jaxpr, inlining each `jit` that holds arrays so that an outer trace sees them."""
    jaxpr, constants = unclose(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for step in jaxpr.eqns:
        if step.primitive.name == "jit" and [*_held(step.params["jaxpr"])]:
            found = _opened(step.params["jaxpr"], *read(step.invars))
        else:
            found = bind(step, *read(step.invars))
            found = found if step.primitive.multiple_results else [found]
        values.update(zip(step.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _movable(constant: Any) -> jax.Array:
    """A constant as an array that is bound to no device, so that `device=` decides."""
    bound = not is_traced(constant) and getattr(constant, "committed", False)
    return devices.unbound(constant) if bound else jnp.asarray(constant)


def hoist(function: Callable[..., jax.Array], *examples: Any) -> Hoisted:
    """Trace a scalar `function` at the shapes of `examples`, lifting out what it closes over.

    The function must be differentiable in its first argument. Matrix products are traced at
    full precision, since accelerators otherwise round them by more than any bound allows.
    """
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(function)(*examples)
    if len([*_held(closed)]) > len(closed.consts):
        closed = jax.make_jaxpr(lambda *args: _opened(closed, *jax.tree.leaves(args)))(*examples)
    constants = [_movable(constant) for constant in closed.consts]

    def evaluate(constants: list[jax.Array], *args: Any) -> jax.Array:
        return Hoisted(constants, _Program(closed.jaxpr, ""))(*args)

    # A printed jaxpr hides custom derivatives, and lowered code shows them. Unused arguments
    # are kept, or code that reads another column would look the same.
    both = jax.jit(jax.value_and_grad(evaluate, argnums=1), keep_unused=True)
    traced = both.trace(constants, *examples)
    # A stop inside a custom rule leaves no mark in that code, but changes the second derivative.
    code = traced.lower().as_text() + str(str(traced.jaxpr).count("stop_gradient"))
    if held := [*_held(traced.jaxpr)]:
        # Arrays inside a loop or a rule cannot be lifted, and lowered code may leave them out.
        code += digest(held)
    signature = str([jax.typeof(leaf) for leaf in jax.tree.leaves((constants, examples))])
    fingerprint = hashlib.sha256((code + signature).encode()).hexdigest()
    if "callback" in code:
        # The code does not say which Python function is called, so share nothing.
        fingerprint += str(id(closed.jaxpr))
    return Hoisted(constants, _Program(closed.jaxpr, fingerprint))
