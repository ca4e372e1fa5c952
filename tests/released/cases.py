"""The runs behind the fixtures, on skewed targets with known moments.

`load` refuses any target but the one that made a file, so none of these may change.
"""

import json
import math
import pathlib
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pdjax

FIXTURES = pathlib.Path(__file__).parent / "fixtures"
COUNTS = (np.arange(600) % 100 == 0).astype(int)
TOSSES = np.array([1.0, 0, 0, 0, 0, 0])


class Moments(NamedTuple):
    mean: float
    variance: float


def moments(law):
    return Moments(law.mean(), law.var())


def log_gamma(shape):
    return Moments(special.digamma(shape), special.polygamma(1, shape))


def logit_beta(a, b):
    one, other = log_gamma(a), log_gamma(b)
    return Moments(one.mean - other.mean, one.variance + other.variance)


RATE = moments(stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS))))


class Shares(NamedTuple):
    one: Any
    many: Any


def nested(position):
    (pair,), (rate,), (one, many) = position["pair"], position["rate"], position["shares"]
    gamma = 2 * jnp.log(rate) - rate
    beta = jnp.log(one) + 4 * jnp.log1p(-one)
    dirichlet = jnp.sum(jnp.array([1.0, 2.0, 3.0]) * jnp.log(many))
    return gamma + beta + dirichlet - jnp.sum(pair**2) / 2


def sheared(x):
    return 2 * x[0] - jnp.exp(x[0]) - (x[1] - x[0]) ** 2 / 2


def logits(x):
    """Its second derivative is at most 3/2 in size."""
    return jnp.sum(2 * x - 6 * jax.nn.softplus(x))


def logits_bound(x, v):
    return pdjax.Bound(-v @ jax.grad(logits)(x), 1.5 * v @ v)


def _axis(index, like):
    size = len(like)
    return jnp.zeros_like(like).at[index % size].set(jnp.where(index < size, 1.0, -1.0))


def _velocity(key, position):
    return _axis(jax.random.randint(key, (), 0, 2 * len(position)), position)


def _jump(key, position, velocity, gradient):
    downhill = jnp.maximum(jnp.concatenate([-gradient, gradient]), 0)
    return _axis(jax.random.categorical(key, jnp.log(downhill)), position)


def coin():
    """No row's gradient exceeds 1, nor its second derivative 1/4."""
    return pdjax.Model(
        lambda x: x - 2 * jax.nn.softplus(x), lambda x, y: y * x - jax.nn.softplus(x), TOSSES
    )


def counts():
    return pdjax.Model(
        lambda p: jnp.log(p["rate"]) - p["rate"],
        lambda p, count: count * jnp.log(p["rate"]) - p["rate"],
        COUNTS,
    )


def counts_in_numpyro():
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions

    def model(observed):
        rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0))
        numpyro.deterministic("twice", 2 * rate)
        with numpyro.plate("rows", len(observed)):
            numpyro.sample("count", distributions.Poisson(rate), obs=observed)

    return pdjax.from_numpyro(model, COUNTS)


class Case(NamedTuple):
    target: Callable[[], Any]
    truth: list[Moments]  # for each scalar of a position, in the order of its leaves
    options: Callable[[], dict[str, Any]]
    again: tuple[str, ...] = ()  # the options that hold functions, which `load` must be given
    float64: bool = False
    stopped: str = "finished"


_COUNTS = {"init": {"rate": 0.1}, "constraints": {"rate": pdjax.positive}}
_SHEARED = [log_gamma(2), Moments(log_gamma(2).mean, log_gamma(2).variance + 1)]

CASES = {
    "sample-pytree-path": Case(
        lambda: nested,
        [
            *(Moments(sign / math.sqrt(math.pi), 1 - 1 / math.pi) for sign in (-1, 1)),
            moments(stats.gamma(3)),
            moments(stats.beta(2, 5)),
            *(moments(stats.beta(a, 9 - a)) for a in (2, 3, 4)),
        ],
        lambda: {
            "init": {
                "pair": [jnp.array([-1.0, 1.0])],
                "rate": (jnp.array(1.0),),
                "shares": Shares(0.5, jnp.full(3, 1 / 3)),
            },
            "constraints": {
                "pair": pdjax.ordered,
                "rate": pdjax.positive,
                "shares": Shares(pdjax.interval(0, 1), pdjax.simplex),
            },
            "keep_path": True,
            "draws": 20,
        },
    ),
    "sample-zigzag-grid-float64": Case(
        lambda: sheared,
        _SHEARED,
        lambda: {
            "init": jnp.zeros(2),
            "method": pdjax.mcmc.zigzag(flip_rate=0.1, directions=[[1, 0], [0, 1], [1, 1]]),
            "bound": "grid",
            "whiten": "diagonal",
            "warmup": 100,
            "spacing": 3.0,
            "max_steps": 50_000,
        },
        float64=True,
    ),
    "sample-constants": Case(
        coin,
        [logit_beta(2, 6)],
        lambda: {
            "init": 0.0,
            "method": "zigzag",
            "estimator": pdjax.Subsample("uniform", batch=2, constants=np.ones(len(TOSSES))),
            "bound": pdjax.Bound(1.0 + len(TOSSES)),
        },
    ),
    "sample-hybrid": Case(
        coin,
        [logit_beta(2, 6)],
        lambda: {
            "init": 0.0,
            "method": pdjax.mcmc.bouncy_particle(velocities="sphere"),
            "estimator": pdjax.Subsample("hybrid", constants=(1.0, 0.25)),
            "centre": -1.0,
            "refresh_rate": 0.5,
        },
    ),
    "sample-own-functions": Case(
        lambda: logits,
        [logit_beta(2, 4)] * 2,
        lambda: {
            "init": jnp.zeros(2),
            "method": pdjax.mcmc.Dynamics(_velocity, _jump, name="coordinate"),
            "bound": logits_bound,
        },
        again=("method", "bound"),
    ),
    "sample-numpyro-checkpoint": Case(
        counts_in_numpyro,
        [RATE, Moments(2 * RATE.mean, 4 * RATE.variance)],
        lambda: {"draws": 150},
        stopped="checkpoint",
    ),
    "sample-failed": Case(
        lambda: logits,
        [],
        # The rate reaches 4 in the right tail.
        lambda: {"init": jnp.zeros(1), "method": "zigzag", "bound": 2.5, "warmup": 0, "draws": 500},
        stopped="error",
    ),
    "scale-signed-checkpoint-float64": Case(
        counts,
        [RATE],
        lambda: _COUNTS | {"estimator": pdjax.Subsample("cv2", batch=2), "weights": "signed"},
        float64=True,
        stopped="checkpoint",
    ),
    "scale-positive": Case(
        counts,
        [RATE],
        lambda: _COUNTS | {"weights": "positive", "resampling": "stratified", "burn_in": 1.0},
    ),
    "scale-langevin-rate": Case(
        lambda: logits,
        [logit_beta(2, 4)] * 2,
        lambda: {
            "init": jnp.zeros(2),
            "operator": "langevin",
            "whiten": False,
            "rate": lambda x: 6 + jnp.sum(x**2),
        },
        again=("rate",),
    ),
}


def path(name):
    return FIXTURES / f"{name}.pdjax"


def contents(name):
    """A fixture's header with its arrays in place, read without pdjax."""
    with zipfile.ZipFile(path(name)) as archive:

        def filled(entry):
            if "$array" not in entry:
                return entry
            with archive.open(entry["$array"]) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return json.loads(archive.read("header.json"), object_hook=filled)
