"""Samplers that are wrong on purpose, to show what the calibration can see.

Each has a name, a class or a cache of its own, so no right sampler is given its compiled code.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from pdjax import Subsample, mcmc
from pdjax.mcmc.adjusted import kernel, schemes
from pdjax.mcmc.sampler import Sampler
from pdjax.pdmp.thinning import Rules
from pdjax.qsmc import setup as scale_setup
from pdjax.subsampling.laplacian import Laplacian
from pdjax.surrogate import cells
from pdjax.surrogate.chart import Chart
from pdjax.surrogate.thinned import Thinned
from pdjax.tracing import compiling

_BROKEN_PROGRAMS = collections.defaultdict[str, Any](collections.OrderedDict)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, broken: Any) -> Iterator[None]:
    with (
        mock.patch.object(owner, name, broken),
        mock.patch.object(compiling, "_programs", _BROKEN_PROGRAMS[name]),
    ):
        yield


def _altered_rules(alter: Callable[[Rules], Rules]) -> Any:
    right = Sampler._rules
    return mock.patch.object(Sampler, "_rules", lambda *args, **more: alter(right(*args, **more)))


@contextlib.contextmanager
def half_bound() -> Iterator[dict[str, Any]]:
    """Every bound is cut in half, and a violation is not an error."""

    def alter(rules: Rules) -> Rules:
        def bound(state: Any, memory: Any) -> Any:
            assert rules.bound is not None
            made, *rest = rules.bound(state, memory)
            return made._replace(intercept=made.intercept / 2, slope=made.slope / 2), *rest

        return rules._replace(bound=bound, strict=False)

    with _altered_rules(alter):
        yield {"method": mcmc.bouncy_particle()._replace(name="half bound")}


@contextlib.contextmanager
def fresh_row() -> Iterator[dict[str, Any]]:
    """One row decides whether to bounce, and the velocity reflects in another."""

    def alter(rules: Rules) -> Rules:
        def rate(state: Any, drawn: Any) -> Any:
            first, second = (jax.tree.map(lambda x, k=k: x[k : k + 1], drawn) for k in (0, 1))
            return rules.rate(state, first)[0], rules.rate(state, second)[1]

        return rules._replace(rate=rate)

    with _altered_rules(alter):
        method = mcmc.bouncy_particle()._replace(name="fresh row")
        yield {"method": method, "estimator": Subsample("uniform", batch=2)}


@contextlib.contextmanager
def no_credit() -> Iterator[dict[str, Any]]:
    """The Metropolis step forgets the chance of the bounces that did not happen."""

    def forgetful(*args: Any) -> schemes.Stepped:
        found = schemes.splitting(*args)
        return found._replace(credit=0 * found.credit)

    with _replaced(kernel, "scheme_of", lambda dynamics: forgetful):
        yield {"method": "bps", "bound": "metropolis"}


@contextlib.contextmanager
def all_thinned() -> Iterator[dict[str, Any]]:
    """No fault: even the heaviest rows are thinned, as they would not be in so small a model."""
    with mock.patch.object(cells, "_HEAVY", float("inf")):
        yield {"estimator": "surrogate"}


@contextlib.contextmanager
def no_remainder() -> Iterator[dict[str, Any]]:
    """The Metropolis step takes the rows for their quadratic."""
    right = Thinned.judge

    def judge(*args: Any) -> Any:
        found = right(*args)
        return found._replace(log_ratio=0 * found.log_ratio)

    with _replaced(Thinned, "judge", judge), all_thinned() as options:
        yield options


@contextlib.contextmanager
def no_jacobian() -> Iterator[dict[str, Any]]:
    """The change of volume from rescaling the effects is left out."""
    right = Chart.placed

    def placed(*args: Any) -> Any:
        free, volume = right(*args)
        return free, 0 * volume

    with _replaced(Chart, "placed", placed):
        yield {"estimator": "surrogate"}


class _OneIndex(Laplacian):
    def noise(self, key: Any, z: jax.Array) -> Any:
        finite, noise = super().noise(key, z)
        return finite, noise._replace(gradient=noise.gradient.at[1].set(noise.gradient[0]))


@contextlib.contextmanager
def repeated_index() -> Iterator[dict[str, Any]]:
    """SCALE takes both factors of the squared gradient from one row."""
    with mock.patch.object(scale_setup, "Laplacian", _OneIndex):
        yield {}
