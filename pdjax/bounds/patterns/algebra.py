"""Expressions that use one value twice, which interval arithmetic alone takes for two values."""

from pdjax.bounds.patterns.building import build, orders, same
from pdjax.bounds.patterns.units import unit
from pdjax.tracing.graph import View, arrange, make, view


def square(x: View, names: set[str]) -> View | None:
    for a, b in orders(x, "mul"):
        if a == b:
            return build("square", a)
        for factor, inner in orders(a, "mul"):
            if inner == b and b.node.varies:
                return build("mul", factor, build("square", b))
    return None


def share(x: View, names: set[str]) -> View | None:
    if x.op == "div":
        top, bottom = x.operands()
        for repeated, other in orders(bottom, "add"):
            if same(repeated, top):
                return build("share", top, other)
    return None


def _bare(x: View) -> View:
    """x without the location of 0 and scale of 1 that `jax.scipy.stats` applies."""
    while x.op in ("sub", "div") and x.operands()[1].number == (x.op == "div"):
        x = x.operands()[0]
    return x


def complement(x: View, names: set[str]) -> View | None:
    """1 - p and log1p(-p), where p is a probability whose complement has a form of its own."""
    if x.op == "sub" and x.operands()[0].number == 1:
        p: View | None = x.operands()[1]
    else:
        p = x.operands()[0].inside("neg") if x.op == "log1p" else None
    if p is None:
        return None
    p = _bare(p)
    p = share(p, names) or unit(p, names) or p
    if p.op not in ("logistic", "ndtr", "share"):
        return None
    operands = p.operands()
    q = build(p.op, *(operands[::-1] if p.op == "share" else [build("neg", operands[0])]))
    return build("complement", p, q) if x.op == "sub" else build("log", build("complement", p, q))


def _root(x: View, depth: int = 4) -> View | None:
    """u, where x is a square u^2 times or over what is taken to be positive."""
    x = square(x, set()) or x
    power = x.operands()[1].number if x.op == "pow" else x.node.params.get("y")
    if x.op == "square" or (x.op in ("pow", "integer_pow") and power == 2):
        return x.operands()[0]
    if depth and x.op == "div":
        top, bottom = x.operands()
        if (bottom.number or 1) > 0 and (root := _root(top, depth - 1)):
            return build("div", root, build("sqrt", bottom))
    for factor, rest in orders(x, "mul") if depth else ():
        if (factor.number or 0) > 0 and (root := _root(rest, depth - 1)):
            return build("mul", root, build("sqrt", factor))
    return None


def log_of_sum(x: View, names: set[str]) -> View | None:
    """log(1 + u^2), the core of Student's t, whose derivatives are bounded on the whole line."""
    inner = x.inside("log1p")
    if x.op == "log":
        inner = next((b for a, b in orders(x.operands()[0], "add") if a.number == 1), None)
    root = inner and _root(inner)
    return build("log1p_square", root) if root else None


def _sum_to_one(p: View, q: View) -> bool:
    if p.op == q.op == "select_n":
        left, right = p.operands(), q.operands()
        return left[0] == right[0] and all(map(_sum_to_one, left[1:], right[1:]))
    if q.op == "sub" and q.operands()[0].number == 1:
        return q.operands()[1] == p
    return p.number == q.number == 0.5


def whole(x: View, names: set[str]) -> View | None:
    """sum(stack([p, 1 - p])), which NumPyro's Beta compares with 1."""
    if x.op != "reduce_sum" or len(x.node.params["axes"]) != 1:
        return None
    (pair,), (axis,) = x.node.inputs, x.node.params["axes"]
    if pair.op != "stack" or pair.params["axis"] != axis or len(pair.inputs) != 2:
        return None
    p, q = (view(part, x.axes) for part in pair.inputs)
    return build("add", 1.0, build("mul", 0.0, p)) if _sum_to_one(p, q) else None


def total_of_shares(x: View, names: set[str]) -> View | None:
    """sum(u / sum(u)) or sum(exp(a - log(sum(exp(a))))), which a Dirichlet compares with 1."""
    if x.op != "reduce_sum" or len(x.node.params["axes"]) != 1:
        return None
    (shares,), (axis,) = x.node.inputs, x.node.params["axes"]
    p = view(shares)
    ratio = p.inside("exp") or p
    if (p.op, ratio.op) not in (("div", "div"), ("exp", "sub")):
        return None
    top, bottom = ratio.operands()
    total = bottom if p.op == "div" else bottom.inside("log")
    if total is None or total.op != "reduce_sum" or len(total.node.params["axes"]) != 1:
        return None
    (terms,), (summed,) = total.node.inputs, total.node.params["axes"]
    if axis in total.axes or terms.shape[summed] != shares.shape[axis]:
        return None
    term = view(terms, (*total.axes[:summed], axis, *total.axes[summed:]))
    if top != (term if p.op == "div" else term.inside("exp")):
        return None
    # Shares that are NaN still make the sum NaN.
    zeros = arrange(build("mul", 0.0, p), shares.shape)
    zero = make(x.op, x.node.apply, [zeros], x.node.shape, x.node.dtype, **x.node.params)
    return build("add", 1.0, view(zero))
