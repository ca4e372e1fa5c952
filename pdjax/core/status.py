"""Failure as a value, so that it survives `jit`, `vmap` and `scan`."""

import enum
import re
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """Why a kernel stopped. The numbers are saved in files, so they never change."""

    OK = 0
    BOUND_VIOLATED = 1
    NOT_FINITE = 2
    STALLED = 3
    OUT_OF_BUDGET = 4
    OUTSIDE_SUPPORT = 5
    DISCONTINUOUS = 6
    BAD_WEIGHTS = 7
    NOT_SMOOTH = 8
    SINGULAR = 9
    UNRESOLVED = 10
    UNDEFINED = 11


_ADVICE = {
    Status.BOUND_VIOLATED: (
        "the event rate exceeded its bound, which would bias the result. If the bound is your "
        "own, raise it. If it was certified, rounding has broken it: <use float64, or >centre and "
        "rescale the data"
    ),
    Status.NOT_FINITE: (
        "a gradient or a rate is NaN or infinite. Look for a log, root or division at the edge "
        "of its domain, or an exp that overflows[; declare limited ranges with `constraints`]"
    ),
    Status.UNDEFINED: (
        "the log-density is NaN or overflows where it still has mass. Look for a log, root or "
        "division at the edge of its domain, or an unstable form. Outside the support, return "
        "-inf[, or declare the range with `constraints`]"
    ),
    Status.STALLED: (
        "no finite bound on the event rate could be found, however short the step. The density "
        "has a pole, a cusp or an edge here, or overflows; [declare limited ranges with "
        "`constraints`, or ]write the density in a stable form. If it holds a long recursion, "
        "whose bounds grow at each step, use bound='metropolis'"
    ),
    Status.UNRESOLVED: (
        "the density changes faster than this precision can follow, which gradients see as a "
        "jump. Centre the parameters, <use float64, >or widen any steep step"
    ),
    Status.OUT_OF_BUDGET: (
        "the budget of steps ran out. The target may be improper or very badly scaled; "
        "reparameterise it, or raise the budget"
    ),
    Status.OUTSIDE_SUPPORT: (
        "the path met an edge of the density's support, which gradients cannot see. Make the "
        "density finite over the whole range of each parameter, [declare that range with "
        "`constraints`, ]or use `sample` with bound='metropolis'"
    ),
    Status.DISCONTINUOUS: (
        "the density jumps, which gradients cannot see. Smooth the jump, or use `sample` with "
        "bound='metropolis'"
    ),
    Status.BAD_WEIGHTS: (
        "the weights are NaN, or all zero. Check that the model is finite wherever the "
        "particles go, and raise the event rate"
    ),
    Status.NOT_SMOOTH: (
        "the model has a kink or a jump, which second derivatives by autodiff miss. Smooth it, "
        "or use `sample`, which allows kinks"
    ),
    Status.SINGULAR: "the diffusion's covariance is singular. Give every coordinate some noise",
}


def fitted(advice: str, dtype: Any = None, constrained: bool = False) -> str:
    """Advice without its <part on float64> or its [part on constraints], if already followed."""
    advice = re.sub(r"<(.*?)>", "" if dtype == jnp.float64 else r"\1", advice)
    return re.sub(r"\[(.*?)\]", "" if constrained else r"\1", advice)


def explain(status: int, dtype: Any = None, constrained: bool = False) -> str:
    """The cause of a failed status, and a remedy that suits the precision and the constraints."""
    return fitted(_ADVICE[Status(int(status))], dtype, constrained)


def flag(status: ArrayLike, failed: ArrayLike, cause: ArrayLike) -> jax.Array:
    """Set `status` to `cause` where `failed`, keeping any earlier failure."""
    return jnp.where(jnp.equal(status, 0) & failed, jnp.int32(cause), jnp.int32(status))
