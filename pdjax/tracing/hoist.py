"""Turn a closure into a pytree, so that its arrays are arguments and its code is a cache key."""

import dataclasses
import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from pdjax.core import devices
from pdjax.tracing.calls import is_library_rule
from pdjax.tracing.graph import bind, is_float, unclose
from pdjax.tracing.values import is_traced

# Orders of derivative, past the gradient, at which two programs must agree to share code.
_FURTHER_ORDERS = 3
# These call Python functions that no code shows.
_OPAQUE = re.compile("callback|debug|custom_(vmap|partitioning|fusion)|linear_call|hi_primitive")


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


def _nested(part: Any) -> Iterator[tuple[Any, Any]]:
    """Each jaxpr in a jaxpr, or in the parameters of an operation, with its constants."""
    jaxpr, constants = unclose(part)
    if isinstance(part, tuple | list):
        for inner in part:
            yield from _nested(inner)
    elif hasattr(jaxpr, "eqns"):
        yield jaxpr, constants
        yield from _nested([[*step.params.values()] for step in jaxpr.eqns])


def _held(part: Any, scalars: bool = False) -> Iterator[Any]:
    """The arrays that a jaxpr holds at any depth."""
    for jaxpr, constants in _nested(part):
        yield from constants
        atoms = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
        values = (atom.val for atom in atoms if isinstance(atom, Literal))
        yield from (value for value in values if scalars or np.ndim(value))


def _unique() -> str:
    """A mark that no other program has, for what cannot be told apart by reading it."""
    return uuid.uuid4().hex


def _is_opaque(step: Any) -> bool:
    # Newer JAX makes a few plain functions, such as `searchsorted`, into primitives of this kind.
    plain = type(step.params.get("_prim")).__module__.startswith("jax._src.numpy.")
    return not plain and bool(_OPAQUE.search(step.primitive.name))


def _numbers(closed: Any, scalars: bool = False) -> str:
    held = [*_held(closed, scalars)]
    return _unique() if is_traced(held) else digest(held) if held else ""


def _derivative(step: Any) -> Any:
    """The jaxpr of what a custom rule computes."""
    avals = [atom.aval for atom in step.invars]
    first = step.params.get("num_consts", 0)
    moving = [i for i, aval in enumerate(avals) if i >= first and is_float(aval.dtype)]

    def pulled_back(*operands: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            found = bind(step, *(moved.get(i, x) for i, x in enumerate(operands)))
            return [x for x in found if jnp.issubdtype(x.dtype, jnp.inexact)]

        values, pull = jax.vjp(call, {i: operands[i] for i in moving})
        return values, pull(values)

    like = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return jax.make_jaxpr(pulled_back)(*like)


def _unlowered(closed: Any, orders: int) -> str:
    """What lowered code leaves out: stopped gradients, and the rules for further derivatives."""
    steps = [step for jaxpr, _ in _nested(closed) for step in jaxpr.eqns]
    if any(map(_is_opaque, steps)):
        return _unique()
    found = []
    if any(step.primitive.name == "stop_gradient" for step in steps):
        found.append(_printed(closed))
    for step in steps if orders else []:
        is_rule = step.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        if is_rule and not is_library_rule(step.params):
            try:
                rule = _derivative(step)
            except Exception:  # a rule may refuse an order that the sampler never asks for
                return _unique()
            found += [_printed(rule), _numbers(rule, True), _unlowered(rule, orders - 1)]
    return "".join(found)


def _printed(closed: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(closed))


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
    """Trace `function` at the shapes of `examples`, lifting out what it closes over.

    It must return one array, and be differentiable in its first argument. Matrix products are
    traced at full precision, since accelerators otherwise round them by more than a bound allows.
    """
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(function)(*examples)
    if len([*_held(closed)]) > len(closed.consts):
        closed = jax.make_jaxpr(lambda *args: _opened(closed, *jax.tree.leaves(args)))(*examples)
    constants = [_movable(constant) for constant in closed.consts]

    def evaluate(constants: list[jax.Array], *args: Any) -> jax.Array:
        found = Hoisted(constants, _Program(closed.jaxpr, ""))(*args)
        return found.sum() if jnp.ndim(found) else found

    # A printed jaxpr hides custom derivatives, and lowered code shows them. Unused arguments
    # are kept, or code that reads another column would look the same.
    both = jax.jit(jax.value_and_grad(evaluate, argnums=1), keep_unused=True)
    traced = both.trace(constants, *examples)
    # Saved files hold fingerprints, so this text keeps its form.
    code = traced.lower().as_text() + str(str(traced.jaxpr).count("stop_gradient"))
    # Arrays inside a loop or a rule cannot be lifted, and lowered code may leave them out.
    code += _numbers(traced.jaxpr) + _unlowered(traced.jaxpr, _FURTHER_ORDERS)
    leaves = jax.tree.leaves((constants, examples))
    if len(traced.jaxpr.in_avals) > len(leaves):  # a rule holds a tracer, which `jit` made an input
        code += _unique()
    signature = str([jax.typeof(leaf) for leaf in leaves])
    fingerprint = hashlib.sha256((code + signature).encode()).hexdigest()
    return Hoisted(constants, _Program(closed.jaxpr, fingerprint))


def widest(function: Callable[..., Any], row: Any) -> int:
    """The most numbers that any array holds for each row, when `function` is mapped over rows."""
    count = 65_521  # a prime, so that no other axis is taken for the rows
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), row)
    steps = (
        x for jaxpr, _ in _nested(jax.make_jaxpr(jax.vmap(function))(rows)) for x in jaxpr.eqns
    )
    sizes = (getattr(atom.aval, "size", 0) for x in steps for atom in (*x.invars, *x.outvars))
    return max((size // count for size in sizes if size % count == 0), default=1) or 1
