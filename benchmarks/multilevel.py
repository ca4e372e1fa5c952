"""Multilevel, wide and other tall models of the flights, each written as a user would write it.

`for_pdjax(name)` gives the arguments for `pdjax.sample`, and a map from its result to the
quantities that are compared, in the order of `reference/`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy import stats

import pdjax
from pdjax import datasets

PRIOR_SD = 2.5
QUANTILE = 0.9
CLASS_EDGES = (0, 15, 60)  # minutes late
LEVELS = {"carrier": 16, "dest": 104, "tailnum": 4037, "half_month": 24}
DEST, TAIL = ("carrier", "dest"), ("carrier", "dest", "tailnum")


def table(rows: int | None = None) -> dict[str, np.ndarray]:
    """flights-7's covariates, the delay and the factors' codes, for all rows or a random few."""
    _, x, delay = datasets.flights_design()
    columns = {name: factor.codes for name, factor in datasets.flights_factors().items()}
    year = np.arctan2(x[:, 5], x[:, 6]) / (2 * np.pi) % 1
    columns |= {"x": x, "delay": delay, "half_month": np.minimum(24 * year, 23).astype(np.int32)}
    if rows is None:
        return columns
    kept = np.sort(np.random.default_rng(0).choice(len(x), rows, replace=False))
    return {name: column[kept] for name, column in columns.items()}


def _coefficients(count: int) -> jax.Array:
    return numpyro.sample("beta", dist.Normal(0, PRIOR_SD).expand([count]).to_event(1))


def _observe(distribution: Any, y: Any) -> None:
    with numpyro.plate("flights", len(y)):
        numpyro.sample("y", distribution, obs=y)


def non_centred(x: Any, y: Any, **groups: Any) -> None:
    eta = x @ _coefficients(x.shape[1])
    for name, codes in groups.items():
        sd = numpyro.sample(f"sd_{name}", dist.HalfNormal(1))
        with numpyro.plate(f"{name}s", LEVELS[name]):
            z = numpyro.sample(f"z_{name}", dist.Normal(0, 1))
            eta += numpyro.deterministic(name, sd * z)[codes]
    _observe(dist.Bernoulli(logits=eta), y)


def centred(x: Any, y: Any, **groups: Any) -> None:
    eta = x @ _coefficients(x.shape[1])
    for name, codes in groups.items():
        sd = numpyro.sample(f"sd_{name}", dist.HalfNormal(1))
        with numpyro.plate(f"{name}s", LEVELS[name]):
            eta += numpyro.sample(name, dist.Normal(0, sd))[codes]
    _observe(dist.Bernoulli(logits=eta), y)


def logistic(x: Any, y: Any) -> None:
    _observe(dist.Bernoulli(logits=x @ _coefficients(x.shape[1])), y)


def horseshoe(x: Any, carriers: Any, y: Any) -> None:
    beta = _coefficients(x.shape[1])
    tau = numpyro.sample("tau", dist.HalfCauchy(1))
    with numpyro.plate("carriers", carriers.shape[1]):
        local = numpyro.sample("local", dist.HalfCauchy(1))
        z = numpyro.sample("z", dist.Normal(0, 1))
        effect = numpyro.deterministic("carrier", tau * local * z)
    _observe(dist.Bernoulli(logits=x @ beta + carriers @ effect), y)


def ordinal(x: Any, y: Any) -> None:
    # Density N(0, 2.5²) at each cut-point, on the ordered set.
    support = dist.constraints.ordered_vector
    cuts = numpyro.sample("cuts", dist.ImproperUniform(support, (), (len(CLASS_EDGES),)))
    numpyro.factor("cuts_prior", dist.Normal(0, PRIOR_SD).log_prob(cuts).sum())
    _observe(dist.OrderedLogistic(x @ _coefficients(x.shape[1]), cuts), y)


def quantile(x: Any, y: Any) -> None:
    centre = x @ _coefficients(x.shape[1])
    scale = numpyro.sample("scale", dist.HalfNormal(1))
    _observe(dist.AsymmetricLaplaceQuantile(centre, scale, QUANTILE), y)


def _dest_prior(theta: Any) -> jax.Array:
    total = stats.norm.logpdf(theta["beta"], 0, PRIOR_SD).sum()
    for name in DEST:
        sd = theta[f"sd_{name}"]
        total += stats.norm.logpdf(sd) + stats.norm.logpdf(theta[name], 0, sd).sum()
    return total


def _dest_row(theta: Any, row: Any) -> jax.Array:
    eta = row["x"] @ theta["beta"] + theta["carrier"][row["carrier"]] + theta["dest"][row["dest"]]
    return row["y"] * eta - jax.nn.softplus(eta)


def _dest_model(**data: Any) -> dict[str, Any]:
    sds = {f"sd_{name}": 1.0 for name in DEST}
    return {
        "target": pdjax.Model(_dest_prior, _dest_row, data),
        "init": {"beta": jnp.zeros(7)} | {name: jnp.zeros(LEVELS[name]) for name in DEST} | sds,
        "constraints": dict.fromkeys(sds, pdjax.positive),
    }


def _late(columns: Any) -> np.ndarray:
    return (columns["delay"] > 15).astype(float)


def _indicators(columns: Any, name: str) -> np.ndarray:
    return columns[name][:, None] == np.arange(1, LEVELS[name])


def _grouped_data(names: Sequence[str], columns: Any) -> dict[str, Any]:
    return {"x": columns["x"], "y": _late(columns)} | {name: columns[name] for name in names}


def _dummy_data(names: Sequence[str], columns: Any) -> dict[str, Any]:
    x = np.hstack([columns["x"], *(_indicators(columns, name) for name in names)])
    return {"x": x, "y": _late(columns)}


def _horseshoe_data(columns: Any) -> dict[str, Any]:
    carriers = _indicators(columns, "carrier").astype(float)
    return {"x": columns["x"], "carriers": carriers, "y": _late(columns)}


def _ordinal_data(columns: Any) -> dict[str, Any]:
    # The cut-points stand for the intercept.
    return {"x": columns["x"][:, 1:], "y": np.searchsorted(CLASS_EDGES, columns["delay"])}


def _quantile_data(columns: Any) -> dict[str, Any]:
    return {"x": columns["x"], "y": columns["delay"] / 30}


class Case(NamedTuple):
    """`model(**data(table()))` is a NumPyro model, or if `plain` gives `sample`'s arguments.

    `sites` are the quantities to compare. `posterior` names the case that this one respells.
    """

    model: Callable[..., Any]
    data: Callable[[Any], dict[str, Any]]
    sites: tuple[str, ...]
    posterior: str | None = None
    plain: bool = False


def _grouped(model: Callable[..., Any], names: Sequence[str], *rest: Any) -> Case:
    sites = ("beta", *names, *(f"sd_{name}" for name in names))
    return Case(model, functools.partial(_grouped_data, names), sites, *rest)


# flights-dummies has 15 + 103 + 23 = 141 indicators beside flights-7's covariates.
DUMMIES = {"flights-wide": DEST, "flights-dummies": (*DEST, "half_month")}
MODELS = {
    "flights-dest": _grouped(non_centred, DEST),
    "flights-dest-centred": _grouped(centred, DEST, "flights-dest"),
    "flights-dest-model": _grouped(_dest_model, DEST, "flights-dest", True),
    "flights-tail": _grouped(non_centred, TAIL),
    "flights-tail-centred": _grouped(centred, TAIL, "flights-tail"),
    **{
        name: Case(logistic, functools.partial(_dummy_data, factors), ("beta",))
        for name, factors in DUMMIES.items()
    },
    # The scales have tails too heavy for their sds to be compared.
    "flights-horseshoe": Case(horseshoe, _horseshoe_data, ("beta", "carrier")),
    "flights-ordinal": Case(ordinal, _ordinal_data, ("beta", "cuts")),
    "flights-quantile": Case(quantile, _quantile_data, ("beta", "scale")),
}


def arguments(name: str, data: dict[str, Any]) -> dict[str, Any]:
    """The arguments for `pdjax.sample`, but for its key, from the case's own data."""
    case = MODELS[name]
    return case.model(**data) if case.plain else {"target": pdjax.from_numpyro(case.model, **data)}


def compared(name: str, draws: Any) -> np.ndarray:
    """The quantities to compare, with axes (chain, draw, quantity), from draws keyed by site."""
    return np.concatenate([np.atleast_3d(draws[site]) for site in MODELS[name].sites], axis=-1)


def for_pdjax(
    name: str, rows: int | None = None
) -> tuple[dict[str, Any], Callable[[Any], np.ndarray]]:
    """The arguments for `pdjax.sample`, and the map from its result to `compared`'s array."""
    data = MODELS[name].data(table(rows))
    return arguments(name, data), lambda result: compared(name, result.draws)
