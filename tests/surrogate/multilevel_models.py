"""Multilevel NumPyro models as users write them, with simulated data of any size."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import interpolate, special


def table(rows, levels):
    """Groups of very unequal size. The last has no row, and the one before it has one."""
    rng = np.random.default_rng(0)
    chance = 1 / np.arange(1, levels - 1)
    g = rng.choice(levels - 2, rows, p=chance / chance.sum())
    g[0], h, x = levels - 2, rng.integers(5, size=rows), rng.normal(size=rows)
    u, v, w = 0.7 * rng.normal(size=levels), 0.3 * rng.normal(size=levels), rng.normal(size=5) / 2
    eta = 0.5 * x + u[g] + v[g] * x + w[h]
    knots = np.linspace(-7, 7, 16)
    return {
        "levels": levels,
        **{"g": g, "h": h, "x": x},
        "basis": interpolate.BSpline.design_matrix(np.clip(x * 1.6, -4, 4), knots, 3).toarray(),
        "wide": rng.normal(size=(rows, 20)),
        "binary": rng.binomial(1, special.expit(eta - 1.5)),
        "rare": rng.poisson(np.exp(eta - 3.5)),
        "counts": rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "real": eta + rng.standard_t(4, rows),
        "classes": np.searchsorted([-1, 1, 3], eta + rng.logistic(size=rows)),
    }


def _effects(name, levels, centred=False, mean=0.0):
    sd = numpyro.sample(f"sd_{name}", dist.HalfNormal(1))
    with numpyro.plate(f"{name}_levels", levels):
        if centred:
            return numpyro.sample(name, dist.Normal(mean, sd))
        return mean + sd * numpyro.sample(name, dist.Normal(0, 1))


def _normal(name, *shape):
    return numpyro.sample(name, dist.Normal(0, 2.5).expand(shape).to_event(len(shape)))


def _observe(distribution, y):
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", distribution, obs=y)


def _intercepts(levels, g, x, centred=False):
    return _normal("a") + _normal("b") * x + _effects("u", levels, centred)[g]


def rare_counts(levels, g, x, rare, **_):
    _observe(dist.Poisson(jnp.exp(_intercepts(levels, g, x))), rare)


def centred_rare_counts(levels, g, x, rare, **_):
    _observe(dist.Poisson(jnp.exp(_intercepts(levels, g, x, True))), rare)


def crossed(levels, g, h, x, binary, **_):
    _observe(dist.Bernoulli(logits=_intercepts(levels, g, x) + _effects("w", 5)[h]), binary)


def nested(levels, g, x, binary, **_):
    above = _effects("w", 5, True, _normal("a"))
    u = _effects("u", levels, True, above[np.arange(levels) % 5])
    _observe(dist.Bernoulli(logits=u[g] + _normal("b") * x), binary)


def slopes(levels, g, x, counts, **_):
    eta = _intercepts(levels, g, x) + _effects("v", levels)[g] * x
    shape = numpyro.sample("shape", dist.Gamma(2, 0.5))
    _observe(dist.NegativeBinomial2(jnp.exp(eta), shape), counts)


def _correlated(levels, g, x, centred):
    sds = numpyro.sample("sds", dist.HalfNormal(jnp.ones(2)).to_event(1))
    root = sds[:, None] * numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    means = _normal("means", 2)
    if centred:
        with numpyro.plate("levels", levels):
            u = numpyro.sample("u", dist.MultivariateNormal(means, scale_tril=root))
    else:
        z = numpyro.sample("z", dist.Normal(0, 1).expand([2, levels]).to_event(2))
        u = means + (root @ z).T
    return u[g, 0] + u[g, 1] * x


def correlated(levels, g, x, binary, **_):
    _observe(dist.Bernoulli(logits=_correlated(levels, g, x, False)), binary)


def centred_correlated(levels, g, x, real, **_):
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    _observe(dist.Normal(_correlated(levels, g, x, True), sigma), real)


def robust(levels, g, x, real, **_):
    sigma, df = numpyro.sample("sigma", dist.HalfNormal(2)), numpyro.sample("df", dist.Gamma(4, 1))
    _observe(dist.StudentT(df, _intercepts(levels, g, x), sigma), real)


def quantile(levels, g, x, real, **_):
    scale = numpyro.sample("scale", dist.HalfNormal(1))
    _observe(dist.AsymmetricLaplaceQuantile(_intercepts(levels, g, x), scale, 0.9), real)


def ordinal(levels, g, x, classes, **_):
    steps = dist.Normal(0, 2).expand([3]).to_event(1)
    cuts = dist.TransformedDistribution(steps, dist.transforms.OrderedTransform())
    eta = _normal("b") * x + _effects("u", levels)[g]
    _observe(dist.OrderedLogistic(eta, numpyro.sample("cuts", cuts)), classes)


def categorical(levels, g, x, classes, **_):
    logits = _normal("a", 3) + x[:, None] * _normal("b", 3) + _effects("u", levels)[g, None]
    _observe(dist.Categorical(logits=jnp.pad(logits, ((0, 0), (1, 0)))), classes)


def group_scales(levels, g, x, real, **_):
    scale = jnp.exp(_effects("log_scale", levels, centred=True))
    _observe(dist.Normal(_intercepts(levels, g, x, True), scale[g]), real)


def spline(basis, binary, **_):
    heights = _normal("a") + jnp.cumsum(_effects("steps", basis.shape[1]))
    _observe(dist.Bernoulli(logits=basis @ heights), binary)


def horseshoe(x, wide, binary, **_):
    tau = numpyro.sample("tau", dist.HalfCauchy(0.1))
    with numpyro.plate("columns", wide.shape[1]):
        local = numpyro.sample("local", dist.HalfCauchy(1))
        beta = tau * local * numpyro.sample("z", dist.Normal(0, 1))
    _observe(dist.Bernoulli(logits=_normal("a") + _normal("b") * x + wide @ beta), binary)


MODELS = [
    *(rare_counts, centred_rare_counts, crossed, nested, slopes, correlated, centred_correlated),
    *(robust, quantile, ordinal, categorical, group_scales, spline, horseshoe),
]
