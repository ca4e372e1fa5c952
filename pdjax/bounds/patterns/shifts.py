"""logsumexp and its kin, which subtract a maximum that cancels, gradient and all."""

import math
from typing import Any, NamedTuple

from jax.scipy import special

from pdjax.bounds.patterns.building import build, orders
from pdjax.tracing.graph import View, arrange, make, view


class _Shifted(NamedTuple):
    """sum(weight * exp(a - shift)), where the shift is a maximum taken over the summed axes."""

    shift: View
    logsumexp: View


def _unmasked(x: View) -> View:
    while x.op == "select_n" and x.operands()[1].number == -math.inf:
        x = x.operands()[-1]
    return x


def _is_maximum(x: View, of: View) -> bool:
    """Any shift would cancel, but only the maximum rules out an overflow."""
    while x.op in ("stop_gradient", "max", "select_n"):
        operands = x.operands()
        if x.op == "select_n" and operands[0].inside("is_finite") != operands[-1]:
            return False
        rest = [operand for operand in operands[x.op == "select_n" :] if operand.number is None]
        if len(rest) != 1:
            return False
        x = rest[0]
    return x.op == "reduce_max" and _unmasked(view(x.node.inputs[0])).node is _unmasked(of).node


def _shifted(total: View | None) -> _Shifted | None:
    total = total and (total.inside("abs") or total)
    if total is None or total.op != "reduce_sum":
        return None
    (summand,), axes = total.node.inputs, tuple(total.node.params["axes"])
    x, masks, weights = view(summand), [], []
    while x.op != "exp":
        weighted = [(a, b) for a, b in orders(x, "mul") if a.op == "exp"]
        if weighted:
            x, weights = weighted[0][0], [weighted[0][1]]
        elif x.op == "select_n" and len(x.node.inputs) == 3 and x.operands()[1].number == 0:
            masks.append(x.operands()[0])
            x = x.operands()[2]
        else:
            return None
    exponent = x.operands()[0]
    if exponent.op != "sub":
        return None
    a, shift = exponent.operands()
    if set(axes) & set(shift.axes) or not _is_maximum(shift, a):
        return None
    terms = build("add", a, build("log", weights[0])) if weights else a
    for mask in masks:
        terms = build("select_n", mask, -math.inf, terms)

    def apply(array: Any) -> Any:
        return special.logsumexp(array, axes)

    whole = arrange(terms, summand.shape)
    node = make("logsumexp", apply, [whole], total.node.shape, whole.dtype, axes=axes)
    # The shift's labels number the summand's axes; the caller knows them as the total's.
    kept = [axis for axis in range(len(summand.shape)) if axis not in axes]
    labels = tuple(None if axis is None else total.axes[kept.index(axis)] for axis in shift.axes)
    return _Shifted(View(shift.node, labels), View(node, total.axes))


def normalised(x: View, names: set[str]) -> View | None:
    """logsumexp, log_softmax or softmax."""
    if "reduce_max" not in names:
        return None
    if found := _shifted(x.inside("sign")):
        # A weighted sum is checked for its sign, which is 1 wherever its logarithm is known.
        return build("add", 1.0, build("mul", 0.0, found.logsumexp))
    for logarithm, shift in orders(x, "add"):
        found = _shifted(logarithm.inside("log"))
        if found and found.shift == shift:
            return found.logsumexp
    if x.op in ("sub", "div"):
        top, bottom = x.operands()
        found = _shifted(bottom.inside("log") if x.op == "sub" else bottom)
        exponent = top if x.op == "sub" else top.inside("exp")
        if found and exponent and exponent.op == "sub" and exponent.operands()[1] == found.shift:
            log_share = build("sub", exponent.operands()[0], found.logsumexp)
            return log_share if x.op == "sub" else build("exp", log_share)
    return None
