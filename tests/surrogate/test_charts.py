"""Ordinary multilevel models whose bulk is hard to find or to follow, on simulated truths."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats
from numpyro import sample
from scipy import special

import pdjax
from benchmarks import levels
from pdjax.surrogate.expansion import expansion
from pdjax.surrogate.fit import fit
from pdjax.surrogate.likelihood import likelihood
from pdjax.surrogate.split import split
from pdjax.targets.posterior import prepare

pytestmark = pytest.mark.slow


def expanded(*target):
    """The expansion, and the position at its middle."""
    posterior = prepare(*target)
    rows = likelihood(posterior, split(posterior))
    found = fit(posterior, rows, posterior.layout.start)
    return jax.device_put(expansion(posterior, rows, found)), posterior.report_one(found.anchor)


def slopes_at_typical_points(made):
    size = len(made.preconditioner.centre)
    points = np.random.default_rng(1).standard_normal((8, size), np.float32)
    points = np.concatenate([points, -points])
    return points, np.asarray(jax.lax.map(lambda z: made.estimate(z, None), points))


def test_the_chart_of_very_many_small_groups_is_centred_on_the_mean():
    """The mean gradient under a right Gaussian is 0. At the mode of these it is about 7 sds."""
    data = levels.simulate(10**6, 10**5)
    made, _ = expanded(pdjax.from_numpyro(levels.model, **data, levels=10**5))
    assert made.guide is not None
    assert abs(slopes_at_typical_points(made)[1].mean(axis=0)).max() < 3


@pytest.mark.parametrize("people", [200, 1000])
def test_discriminations_do_not_run_down_their_funnel(people):
    """At the joint mode they are in the thousands, and every ability is near 0."""
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(people * 20), 20)
    truth = rng.lognormal(0, 0.3, 20)
    logits = truth[item] * (rng.normal(size=people)[person] - rng.normal(size=20)[item])

    def model(person, item, y):
        ability = sample("ability", dist.Normal().expand([people]))
        level = sample("level", dist.Normal(0, 2).expand([20]))
        slope = sample("slope", dist.LogNormal(0, sample("sd", dist.HalfNormal())).expand([20]))
        sample("y", dist.Bernoulli(logits=slope[item] * (ability[person] - level[item])), obs=y)

    target = pdjax.from_numpyro(model, person, item, rng.binomial(1, special.expit(logits)))
    # The scale of N(0, 1) abilities is known to about 1/√(people/2).
    assert abs(np.log(expanded(target)[1]["slope"] / truth).mean()) < 4 * (people / 2) ** -0.5


@pytest.mark.parametrize("seed", range(3))
def test_frailties_are_found_from_a_start_that_is_far_out(seed):
    rng, count = np.random.default_rng(seed), 30_000
    group, age = rng.integers(600, size=count), rng.integers(40, 90, count)
    rate = rng.gamma(3, 1 / 3, 600)[group] * np.exp(0.03 * age - 12)
    time, end = (rng.exponential(size=count) / rate) ** (1 / 1.4), rng.uniform(100, 1800, count)

    def log_prior(p):
        frailties = stats.gamma.logpdf(p["f"], p["nu"], scale=1 / p["nu"]).sum()
        return frailties - p["nu"] / 5 - p["k"] - p["b"] @ p["b"] / 800

    def log_likelihood(p, row):
        hazard = p["f"][row["g"]] * jnp.exp(p["b"][0] + p["b"][1] * row["age"]) * row["t"] ** p["k"]
        return row["event"] * jnp.log(hazard * p["k"]) - hazard

    data = {"g": group, "age": age, "t": np.minimum(time, end), "event": time < end}
    init = {"f": np.ones(600), "nu": 1.0, "k": 1.0, "b": np.zeros(2)}
    positive = dict.fromkeys(["f", "nu", "k"], pdjax.positive)
    made, middle = expanded(pdjax.Model(log_prior, log_likelihood, data), init, positive)
    assert made.guide is not None
    assert abs(middle["k"] / 1.4 - 1) < 4 / np.sqrt(data["event"].sum())


def test_tiny_groups_with_scales_of_their_own_do_not_cost_the_others_their_guide():
    rng = np.random.default_rng(0)
    group = rng.choice(400, 30_000, p=rng.dirichlet(np.ones(400)))
    y = rng.normal(rng.normal(10, 3, 400)[group], rng.lognormal(0.5, 0.5, 400)[group])

    def model(group, y):
        middle, tau = sample("middle", dist.Normal(0, 20)), sample("tau", dist.HalfNormal(5))
        mean = sample("mean", dist.Normal(middle, tau).expand([400]))
        sd = sample("sd", dist.LogNormal(0.5, 0.5).expand([400]))
        sample("y", dist.Normal(mean[group], sd[group]), obs=y)

    made, _ = expanded(pdjax.from_numpyro(model, group, y))
    assert len(made.guiding.value) <= 3000
    kinds = made, made.replace(unfitted=None), made.replace(guide=None)
    guided, partial, true = (slopes_at_typical_points(one)[1] for one in kinds)
    assert np.linalg.norm(guided - true) < np.linalg.norm(partial - true) / 2


def test_a_long_random_walk_is_whitened_wholly():
    rng = np.random.default_rng(0)
    day = rng.integers(450, size=30_000)
    y = rng.poisson(np.exp(2 + np.cumsum(rng.normal(0, 0.08, 450))[day]))

    def model(day, y):
        heights = jnp.cumsum(sample("steps", dist.Normal(0, 0.08).expand([450])))
        sample("y", dist.Poisson(jnp.exp(2 + heights[day])), obs=y)

    points, slopes = slopes_at_typical_points(expanded(pdjax.from_numpyro(model, day, y))[0])
    assert np.linalg.norm(slopes - points) < 0.2 * np.linalg.norm(points)
