"""A second proof for mixtures, from their components' gradients at the region's centre.

A nonlinear rule keeps only the size of a gradient. The sizes then add up over the parameters and
the components, although the gradients point different ways, and a mixture cubes the excess.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from pdjax.bounds.values import SIZES, Bound, norm, pad, plus, where
from pdjax.tracing.graph import Node, walk

Evaluate = Callable[[Node, list[Any]], Any]
Restate = Callable[[Node], Node | None]

_MIXTURES = ("logaddexp", "logsumexp", "signed_logsumexp")
# Each proof traces all that comes before it, and holds a gradient for every element.
_MOST_PROOFS = 8
_MOST_ENTRIES = 2**16


def _expand(nodes: Sequence[Node], source: Node, restate: Restate) -> Any:
    """The nodes' values at the centre, and their gradients with the directions first.

    They are restated first: where two kinks cancel, autodiff of the parts may be wrong.
    """
    centre, directions = source.value.lower, source.value.slope

    def evaluate(point: jax.Array) -> list[Any]:
        return walk(nodes, restate, lambda node, x: node.apply(*x), {source: point})

    along = jax.vmap(lambda one: jax.jvp(evaluate, (centre,), (one,)), out_axes=(None, 0))
    return along(directions)


def _recentred(u: Bound, value: Any, gradient: Any, radius: Any) -> Bound:
    """`u` with its whole gradient at the centre as the slope. Unknown where it is not smooth.

    What is left has no gradient there, so by Taylor's theorem it is within second·r²/2 of
    `value`, and its gradient within second·r of 0.
    """
    reach, rough = jnp.max(radius), plus(u.kink, u.gap)
    rounding = 16 * jnp.finfo(value.dtype).eps * (u.first + norm(gradient))
    first = u.second * reach + rounding
    first = first if rough is None else where(rough == 0, first, jnp.nan)
    # The last term keeps a value unknown if it may overflow.
    spread = (first + rounding) * reach / 2 + 0 * (u.upper - u.lower)
    lower, upper = pad(value - spread, value + spread)
    return replace(u, lower=lower, upper=upper, first=first, slope=gradient, radius=radius)


def _tighter(plain: Bound, other: Bound) -> Bound:
    """What two flat bounds on one value say together. What `plain` does not know stays unknown."""

    def least(mine: Any, theirs: Any) -> Any:
        return mine if mine is None else jnp.where(theirs < mine, theirs, mine)

    sizes = {name: least(getattr(plain, name), getattr(other, name)) for name in SIZES[:3]}
    return replace(plain, **sizes)


def with_centres(evaluate: Evaluate, restate: Restate, source: Node) -> Evaluate:
    """`evaluate`, but each mixture of nonlinear components gets the better of two proofs.

    `source` is the graph's one varying leaf: the region itself.
    """
    radius, count, left = source.value.radius, len(source.value.slope), _MOST_PROOFS

    def both(node: Node, operands: list[Any]) -> Any:
        nonlocal left
        plain = evaluate(node, operands)
        if node.op == "scan" and node.varies:
            left = 0  # its body would be differentiated without being restated
        curved = [i for i, u in enumerate(operands) if getattr(u, "second", None) is not None]
        if node.op not in _MIXTURES or not curved or left == 0:
            return plain
        if any(count * operands[i].lower.size > _MOST_ENTRIES for i in curved):
            return plain
        left -= 1
        operands = list(operands)
        expansions = _expand([node.inputs[i] for i in curved], source, restate)
        for i, value, gradient in zip(curved, *expansions, strict=True):
            operands[i] = _recentred(operands[i], value, gradient, radius)
        return _tighter(plain.flat, evaluate(node, operands).flat)

    return both
