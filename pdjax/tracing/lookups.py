"""A graph in which exp(z)[g] is exp(z[g]), so that a row reads z and not its transform."""

from typing import Any

from jax import lax

from pdjax.tracing.graph import Graph, Node, make

LOOK_UPS = {"gather", "dynamic_slice"}
_LATER = {"exp": lax.exp, "logistic": lax.logistic}


class LookUpFirst(Graph):
    """`reordered` says whether any look-up was moved."""

    reordered = False

    def _add(self, equation: Any, inputs: list[Node]) -> list[Node]:
        fill = equation.params.get("fill_value")
        plain = fill is None or fill != fill  # a NaN stays one
        if equation.primitive.name not in LOOK_UPS or not plain or inputs[0].op not in _LATER:
            return super()._add(equation, inputs)
        (read,), op = self._add(equation, [*inputs[0].inputs, *inputs[1:]]), inputs[0].op
        self.reordered |= read.varies
        return [make(op, _LATER[op], [read], read.shape, read.dtype)]
