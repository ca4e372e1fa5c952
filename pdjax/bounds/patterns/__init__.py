"""Expressions that are smoother or tighter than their parts, recognised by their structure.

A pattern takes a view of a node and the names met in its graph. It returns a view with the same
value and gradient, or None. No name is trusted: names only say which patterns are worth a try.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pdjax.bounds.patterns import algebra, mirrors, selections, shifts, sums, units
from pdjax.tracing.graph import Node, View, arrange, view

Pattern = Callable[[View, set[str]], View | None]

_PATTERNS: Sequence[Pattern] = (
    *(units.unit, shifts.normalised, sums.softplus_sum, sums.gamma_sum),
    *(algebra.square, algebra.share, algebra.complement, algebra.log_of_sum, algebra.whole),
    *(selections.selection, selections.gated_product, selections.standardised, mirrors.mirrored),
)


def recognise(node: Node, names: set[str], patterns: Sequence[Pattern] = _PATTERNS) -> Node | None:
    x, typed = view(node), node.inputs[0] if node.op in selections.ORDERINGS else node
    if x.node is not node or typed.dtype not in (np.float32, np.float64) or 0 in node.shape:
        return None
    for pattern in patterns:
        if (better := pattern(x, names)) is not None:
            return arrange(better, node.shape)
    return None
