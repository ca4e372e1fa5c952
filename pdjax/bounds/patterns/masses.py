"""The spellings of log(ndtr(b) - ndtr(a)), which normalises a truncated normal law."""

import math

import numpy as np
from jax.scipy import special, stats

from pdjax.bounds.patterns.building import build, orders, same
from pdjax.bounds.patterns.shifts import shifted
from pdjax.bounds.patterns.units import arguments_of
from pdjax.tracing.graph import View, view
from pdjax.tracing.values import is_traced

Limits = tuple[View, View]

TRUNCNORM_CALLS = ("_std_pdf_or_logpdf", "_div_safe_impl")
_COPIES = ("convert_element_type", "device_put", "stage")


def _opposite(a: View, b: View) -> bool:
    numbers = a.number is not None and b.number is not None and a.number == -b.number
    return numbers or a.inside("neg") == b or b.inside("neg") == a


def _arguments(function: object, *calls: View | None) -> Limits | None:
    found = [x and arguments_of(function, 1, x) for x in calls]
    return (found[0][0], found[1][0]) if found[0] and found[1] else None


def _entries(x: View, axis: int) -> list[View]:
    """The parts that x stacks along an axis."""
    place = x.axes.index(axis) if axis in x.axes else -1
    if x.op == "stack" and x.node.params["axis"] == place:
        return [view(part, x.axes[:place] + x.axes[place + 1 :]) for part in x.node.inputs]
    if x.op == "concatenate" and x.node.params["dimension"] == place:
        parts = x.node.inputs
        return [view(part, x.axes) for part in parts if len(parts) == x.node.shape[place]]
    return []


def _subtracts(weights: View, axis: int) -> bool:
    """Whether the weights along an axis are known to be 1 and -1."""
    while weights.op in _COPIES and weights.node.dtype.kind in "if":
        weights = weights.operands()[0]
    if weights.op != "leaf" or is_traced(weights.node.value) or axis not in weights.axes:
        return [x.number for x in _entries(weights, axis)] == [1, -1]
    numbers = np.moveaxis(np.asarray(weights.node.value), weights.axes.index(axis), -1)
    return numbers.shape[-1] == 2 and bool((numbers == [1, -1]).all())


def _of_tails(x: View) -> Limits | None:
    """logsumexp([log_ndtr(b), log_ndtr(a)], b=[1, -1]), with its test for a negative sum."""
    test, value, otherwise = x.operands()
    if test.op != "lt" or test.operands()[1].number != 0 or not math.isnan(otherwise.number or 0):
        return None
    total = test.operands()[0].inside("sign")
    found = shifted(total)
    if not (found and found.weights) or found.absolute or found.masks or len(found.axes) != 1:
        return None
    sizes = [a.inside("log") for a, b in orders(value, "add") if b == found.shift]
    if not any(size and (size.inside("abs") or size) == total for size in sizes):
        return None
    terms, (axis,) = found.exponent, found.axes
    if terms.op == "select_n" and len(terms.node.inputs) == 3:
        # It drops the terms of weight 0.
        kept = terms.operands()[0]
        sides = kept.operands() if kept.op == "ne" else []
        if kept.number == 1 or (sides and sides[0] == found.weights and sides[1].number == 0):
            terms = terms.operands()[2]
    tails = _entries(terms, axis)
    if len(tails) != 2 or not _subtracts(found.weights, axis):
        return None
    return _arguments(special.log_ndtr, *(found.outside(tail) for tail in tails[::-1]))


def _unreflected(a: View, b: View) -> Limits:
    """Limits without a choice between (a, b) and (-b, -a), which hold the same mass."""
    if a.op == b.op == "select_n" and len(a.node.inputs) == len(b.node.inputs) == 3:
        (test, low, mirror_low), (other, high, mirror_high) = a.operands(), b.operands()
        if test == other and _opposite(low, mirror_high) and _opposite(high, mirror_low):
            return low, high
    return a, b


def _limits(x: View, depth: int = 1) -> Limits | None:
    inner = x.inside("log") or x.inside("log1p")
    if inner is not None and inner.op == "sub":
        left, right = inner.operands()
        if x.op == "log":
            return _arguments(special.ndtr, right, left)
        tails = _arguments(special.ndtr, left.inside("neg"), right)
        return tails and (tails[0], tails[1].inside("neg") or build("neg", tails[1]))
    if x.op != "select_n" or len(x.node.inputs) != 3:
        return None
    if limits := _of_tails(x):
        return _unreflected(*limits)
    # `truncnorm` chooses between two spellings.
    no, yes = (_limits(case, depth - 1) if depth else None for case in x.operands()[1:])
    return no if no and yes and all(map(same, no, yes)) else None


def normal_mass(x: View, names: set[str]) -> View | None:
    limits = _limits(x) if names & {"erfc", "_ndtr", "log_ndtr", "_log_ndtr"} else None
    return limits and build("log_normal_mass", *limits)


def truncated_normal(x: View, names: set[str]) -> View | None:
    """JAX 0.12's `truncnorm.logpdf`, whose extended arithmetic has no bounds."""
    found = names.issuperset(TRUNCNORM_CALLS) and arguments_of(stats.truncnorm.logpdf, 5, x)
    return build("truncnorm", *found) if found else None
