"""Find a multilevel posterior's bulk, which its mode may miss, and a chart of it.

In a chart's coordinates the effects' widths do not depend on the hyperparameters. So the mode
there is that of Laplace's approximation to their marginal. The chart and its mode are found in
turn. None of this bears on exactness.

With many effects or several predictors, the rows are averaged over the effects' conditional law, as
in a variational fit. The skews of 10⁵ groups put an intercept's mean many sds from its mode, and
at the mode a factor that the rows multiply into the effects may be huge.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from pdjax.geometry.descent import Objective, Point, lbfgs
from pdjax.surrogate import frame, probing
from pdjax.surrogate.chart import Centring, Chart
from pdjax.surrogate.likelihood import Likelihood
from pdjax.surrogate.probing import BATCH, Local, signs
from pdjax.targets.posterior import Posterior

REACH = 3**0.5  # in sds: a difference over this matches a Gaussian mean up to the fourth order
_ROUNDS, _STEPS = 20, 30
_SAMPLES = 64
_FAR = 1e3  # in sds


class Fit(NamedTuple):
    """A chart, the position at its middle, and steps from there that are typical to first order.

    `guided` is False once warm-up has found true gradients the better guide.
    """

    chart: Chart
    anchor: np.ndarray
    steps: np.ndarray
    guided: bool = True


def _product(
    local: Local, linear: np.ndarray, gradient: np.ndarray, hessian: Any, steps: np.ndarray
) -> np.ndarray:
    """Products with the Hessian in y, given the rows' gradient and Hessian in φ."""
    zero = np.zeros(len(linear))
    through_rows = local.pulled(zero, local.pushed(steps) @ hessian)[1]
    share = 0.1 / np.maximum(abs(steps * ~linear).max(axis=1, keepdims=True), 0.1)
    ahead, behind = (sum(local.pulled(s * share * steps, gradient)) for s in (1, -1))
    return through_rows + np.nan_to_num((ahead - behind) / (2 * share), posinf=0, neginf=0)


def _blurred(rows: Likelihood, move: np.ndarray, prefix: np.ndarray) -> tuple[float, np.ndarray]:
    """The rows' mean potential and gradient at φ ± a typical move of the effects."""
    if not move.any():
        return rows.value_and_gradient(prefix)
    (one, slope), (other, mirror) = (rows.value_and_gradient(prefix + s * move) for s in (1, -1))
    return (one + other) / 2, (slope + mirror) / 2


def _expanded(rows: Likelihood, prefix: np.ndarray, move: np.ndarray) -> tuple[Objective, Point]:
    """The rows' potential, blurred by a move if it then stays finite, and that at φ."""
    potential = functools.partial(_blurred, rows, move)
    about = Point(prefix, *potential(prefix))
    return (
        (potential, about)
        if about.finite or not move.any()
        else _expanded(rows, prefix, np.zeros(1))
    )


def _quadratic(about: Point, hessian: Any, prefix: np.ndarray) -> tuple[float, np.ndarray]:
    """The rows' potential and its gradient in φ, to second order."""
    bent = hessian @ (move := prefix - about.position)
    return about.value + (about.gradient + bent / 2) @ move, about.gradient + bent


def _objective(
    local: Local, chart: Chart, leash: Any, rows: Objective, whitened: np.ndarray
) -> tuple[float, np.ndarray]:
    """The potential in a chart, plus Σ leash·y²/2. `rows` is their part, as a function of φ."""
    offset = chart.offset(chart.inner.to_free(whitened))
    prior, prefix = local.height(offset)
    if not np.isfinite(prior + prefix.sum()):
        return np.inf, whitened
    value, gradient = rows(prefix)
    slope = np.add(*local.pulled(offset, gradient))[0] + leash * offset
    return prior + value + leash * offset @ offset / 2, chart.pull(slope)


def _descended(
    guess: Objective, objective: Objective, first: Point, dtype: Any, count: int
) -> Point:
    """A low point of an objective. Its `guess` reads no row, and serves if it proves right."""
    # Far from the bulk, the next round's chart is worth more than this one's last digits.
    enough = max((fall := first.gradient @ first.gradient / 2) / 1e3, 0.05)
    if fall > count / 4:  # so far out, a quadratic could lead anywhere along a ridge
        return lbfgs(objective, first, dtype, _STEPS, enough)
    hoped = lbfgs(guess, first, dtype, _STEPS, enough)
    found = Point(hoped.position, *objective(hoped.position))
    if found.finite and abs(found.value - hoped.value) < 0.15 * (first.value - found.value) + 0.01:
        return found
    start = found if found.finite and found.value < first.value else first
    return lbfgs(objective, start, dtype, _STEPS, enough)


def _scales(centring: Centring) -> Any:
    """1 for each hyperparameter that changes a width, and else 0."""
    return 0 if centring.pick is None else centring.influence[:2].any(axis=(0, 2)) @ centring.pick


def _has_flat_line(objective: Any, chart: Chart, middle: Point, start: np.ndarray) -> bool:
    """Whether the density fails to fall along the way here, or where the bulk is widest."""
    size = len(start)
    linear = chart.linear()
    widest = np.argsort(-linear.deviations())[:4, None] == np.arange(size)
    lines = [chart.inner.to_whitened(0 * start) - chart.to_whitened(start)]
    if chart.spread is None:
        relative = chart.scale / chart.inner.deviations()[:, None]
        lines += [*chart.inner.to_whitened(widest), *np.linalg.svd(relative)[2][:4]]
    else:
        lines += [
            *widest,
            *([] if chart.axes is None else chart.axes[np.argsort(-chart.stretch)[:4]]),
        ]
    steps = (_FAR * line / np.linalg.norm(line) for line in np.array(lines, float))
    return any(
        objective(middle.position + sign * step)[0] < middle.value + 4
        for step in steps
        for sign in (1, -1)
    )


@np.errstate(all="ignore")
def fit(posterior: Posterior, rows: Likelihood, start: np.ndarray) -> Fit | None:
    """The bulk that is reached from a start, or None if there seems to be none."""
    dtype, size, design = posterior.layout.dtype, posterior.layout.size, rows.design
    zero, free, spread = np.zeros(size), start, np.full(size, 0.1)
    noise = np.random.default_rng(0).standard_normal((_SAMPLES, size))
    roles, hypers = None, list[np.ndarray]()
    reach, settled, gain = np.full(rows.offset.shape, 0.3), False, np.inf
    for number in range(_ROUNDS):
        plain = Local(posterior.potential, rows.prefix, Centring(free.astype(dtype)))
        if roles is None:
            roles = probing.roles(plain, rows.used)
            linear = roles.levels[0]
        prefix = plain.height(zero)[1]
        blurs = number and (size > frame.DENSE or rows.offset.shape[1] > 1)
        move = plain.pushed(signs(1, size) * linear * spread)[0] if blurs else np.zeros(1)
        potential, about = _expanded(rows, prefix, move)
        hessian = design.gram(rows.curvatures(rows.predictors(prefix), reach), rows.size)
        if not (about.finite and np.isfinite(hessian.data).all()):
            return None
        centring, precision = probing.centring(plain, roles, spread, hessian.diagonal(), hypers)
        local = Local(posterior.potential, rows.prefix, centring)
        product = functools.partial(_product, local, linear, about.gradient, hessian)
        before, spread = spread, np.where(linear, precision**-0.5, spread)
        for _ in range(2 * (not linear.all())):
            images = product(signs(2 * BATCH, size) * ~linear * spread) * spread
            spread = np.where(linear, spread, spread / np.mean(images**2, axis=0) ** 0.25)
        spread = np.where(np.isfinite(spread) & (spread > 0), spread, 10 * before)
        try:
            chart = frame.whitened(centring, product, spread)
        except np.linalg.LinAlgError:
            return None
        kinds = functools.partial(_quadratic, about, hessian), potential
        guess, objective = (functools.partial(_objective, local, chart, 0, one) for one in kinds)
        first = Point(zero, *guess(zero))
        if not first.finite:
            return None
        # A centring holds only near the effects' conditional mode, so till then scales are held.
        leash = min(gain, first.gradient @ first.gradient / 2) * _scales(centring)
        leashed = [functools.partial(_objective, local, chart, leash, one) for one in kinds]
        best = _descended(leashed[0], leashed[1], first, dtype, len(rows.offset))
        chart = chart.replace(inner=chart.inner._replace(centre=chart.inner.to_free(best.position)))
        free = chart.to_free(zero)
        gain = first.value - best.value
        settled = gain < (1 + 1e-4 * size) * (1 if number < _ROUNDS - 1 else 10)
        # Among many effects a gain counts for little, but a scale on its leash is still astray.
        held = abs(leash * chart.offset(chart.inner.centre) * spread).max() > 0.5
        if settled and not held and abs(np.log(spread / before)).max() < 0.5:
            break
        reach = REACH * design.deviations(plain.pushed(chart.tangents(noise[:BATCH])))
    if not settled or _has_flat_line(objective, chart, best, start):
        return None
    free, steps = free.astype(dtype), chart.tangents(noise).astype(dtype)
    return Fit(chart.rounded(dtype), free, steps) if np.isfinite(steps).all() else None
