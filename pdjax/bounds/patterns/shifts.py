"""logsumexp and its kin, which subtract a maximum that cancels, gradient and all."""

import math
from functools import partial
from typing import Any, NamedTuple

from jax.scipy import special

from pdjax.bounds.patterns.building import build, orders
from pdjax.tracing.graph import View, arrange, make, view


class Shifted(NamedTuple):
    """sum(weights * exp(exponent - maximum)), where the maximum is taken over the summed axes.

    The labels of `total` are the caller's. The other views' labels number the summand's axes.
    """

    total: View
    absolute: bool  # whether it is the sum's absolute value that is taken
    exponent: View
    maximum: View
    weights: View | None
    masks: list[View]

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(self.total.node.params["axes"])

    @property
    def shift(self) -> View:
        return self.outside(self.maximum)

    def outside(self, x: View) -> View:
        """A view that has no summed axis, with the caller's labels."""
        kept = [
            axis for axis in range(len(self.total.node.inputs[0].shape)) if axis not in self.axes
        ]
        labels = dict(zip(kept, self.total.axes, strict=True))
        return View(x.node, tuple(None if axis is None else labels[axis] for axis in x.axes))

    def _reduced(self, op: str, apply: Any, *operands: tuple[View, float]) -> View:
        """An operation over the summed axes. Each operand comes with its value under a mask."""
        node, inputs = self.total.node, []
        for x, masked in operands:
            for mask in self.masks:
                x = build("select_n", mask, masked, x)
            inputs.append(arrange(x, node.inputs[0].shape))
        reduced = make(op, apply, inputs, node.shape, node.dtype, axes=self.axes)
        return View(reduced, self.total.axes)

    def _signed(self, weights: View, op: str) -> View:
        def apply(terms: Any, signs: Any) -> Any:
            both = special.logsumexp(terms, self.axes, signs, return_sign=True)
            return both[op == "sign_of_sumexp"]

        terms = build("add", self.exponent, build("log", build("abs", weights)))
        return self._reduced(op, apply, (terms, -math.inf), (build("sign", weights), 0.0))

    def logarithm(self) -> View:
        """The logarithm of the sum without its shift. It is NaN if the sum is negative."""
        if self.weights is None:
            apply = partial(special.logsumexp, axis=self.axes)
            return self._reduced("logsumexp", apply, (self.exponent, -math.inf))
        size = self._signed(self.weights, "signed_logsumexp")
        return size if self.absolute else build("add", size, build("log", self.sign()))

    def sign(self) -> View:
        if self.weights is None or self.absolute:
            return build("add", 1.0, build("mul", 0.0, self.logarithm()))
        return self._signed(self.weights, "sign_of_sumexp")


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


def shifted(total: View | None) -> Shifted | None:
    absolute = total is not None and total.op == "abs"
    total = total and (total.inside("abs") or total)
    if total is None or total.op != "reduce_sum":
        return None
    (summand,), axes = total.node.inputs, tuple(total.node.params["axes"])
    x, masks, weights = view(summand), [], None
    while x.op != "exp":
        weighted = [(a, b) for a, b in orders(x, "mul") if a.op == "exp"]
        if weighted:
            x, weights = weighted[0]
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
    return Shifted(total, absolute, a, shift, weights, masks)


def normalised(x: View, names: set[str]) -> View | None:
    """logsumexp, log_softmax or softmax."""
    if "reduce_max" not in names:
        return None
    if found := shifted(x.inside("sign")):
        return found.sign()
    for logarithm, shift in orders(x, "add"):
        found = shifted(logarithm.inside("log"))
        if found and found.shift == shift:
            return found.logarithm()
    if x.op in ("sub", "div"):
        top, bottom = x.operands()
        found = shifted(bottom.inside("log") if x.op == "sub" else bottom)
        exponent = top if x.op == "sub" else top.inside("exp")
        if found and exponent and exponent.op == "sub" and exponent.operands()[1] == found.shift:
            log_share = build("sub", exponent.operands()[0], found.logarithm())
            return log_share if x.op == "sub" else build("exp", log_share)
    return None
