"""NumPyro models in many spellings. Each takes the same small data set."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

GROUPS = 4


def make_data(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=(rows, 3)), rng.integers(GROUPS, size=rows)
    eta = x @ [0.5, -0.8, 0.2] + 0.3 * (group - 1.5)
    return types.SimpleNamespace(
        rows=rows,
        x=x,
        group=group,
        y=eta + 0.7 * rng.normal(size=rows),
        pair=eta[:, None] + rng.normal(size=(rows, 2)),
        flag=(rng.uniform(size=rows) < 1 / (1 + np.exp(-eta))).astype(int),
        count=rng.poisson(np.exp(eta / 2) * rng.gamma(3, 1 / 3, rows)),
        level=np.digitize(eta + rng.logistic(size=rows), [-1, 1]),
        seen=rng.uniform(size=rows) < 0.8,
        weight=rng.uniform(0.5, 2, rows),
    )


def slopes():
    return sample("beta", dist.Normal(0, 2).expand([3]).to_event(1))


def spread():
    return sample("sigma", dist.HalfNormal(2))


def logistic(d):
    beta = slopes()
    with plate("rows", d.rows):
        sample("flag", dist.Bernoulli(logits=d.x @ beta), obs=d.flag)


def no_plate(d):
    mean = numpyro.deterministic("mean", jnp.sum(d.x * slopes(), axis=-1))
    sample("y", dist.Normal(mean, spread()), obs=d.y)


def standardised_inside(d):
    x = jnp.asarray(d.x)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    sample("y", dist.StudentT(4, jnp.einsum("k,nk->n", slopes(), x), spread()).to_event(1), obs=d.y)


@handlers.reparam(config={"effect": LocScaleReparam(0)})
def group_effects(d):
    centre, width = sample("centre", dist.Normal(0, 1)), sample("width", dist.LogNormal(-1, 0.3))
    with plate("groups", len(np.unique(d.group))):
        effect = sample("effect", dist.Normal(centre, width))
    beta = slopes()
    with plate("rows", d.rows):
        sample("count", dist.Poisson(jnp.exp(effect[d.group] + d.x @ beta)), obs=d.count)


def masked(d):
    mean, sigma = d.x @ slopes(), spread()
    with plate("rows", d.rows), handlers.mask(mask=d.seen):
        sample("y", dist.Normal(mean, sigma), obs=np.where(d.seen, d.y, np.nan))


def selected(d):
    mean = d.x @ slopes()
    sample("y", dist.Normal(mean[d.seen], 1), obs=d.y[d.seen])


def weighted(d):
    beta = slopes()
    with plate("rows", d.rows), handlers.scale(scale=d.weight), handlers.scale(scale=0.5):
        sample("flag", dist.Bernoulli(jax.nn.sigmoid(d.x @ beta)), obs=d.flag)


def subsampled(d):
    beta = slopes()
    with plate("rows", d.rows, subsample_size=10) as index:
        x = numpyro.subsample(d.x, event_dim=1)
        sample("flag", dist.Bernoulli(logits=x @ beta), obs=jnp.asarray(d.flag)[index])


def several_sites(d):
    eta, part = d.x @ slopes(), 2 * d.rows // 3
    sample("y", dist.Normal(eta, spread()), obs=d.y)
    sample("flag", dist.Bernoulli(logits=eta[-part:]), obs=d.flag[-part:])
    sample("few", dist.Normal(eta[:3], 1), obs=d.y[:3])


def summed_factor(d):
    eta = d.x @ slopes()
    factor("fit", 0.5 * (jnp.dot(d.flag.astype(float), eta) - jnp.sum(jax.nn.softplus(eta))))


def multinomial(d):
    beta = sample("beta", dist.Normal(0, 1).expand([3, 3]).to_event(2))
    with plate("rows", d.rows):
        sample("level", dist.Categorical(logits=d.x @ beta), obs=d.level)


def ordinal(d):
    law = dist.TransformedDistribution(
        dist.Normal(0, 1).expand([2]), dist.transforms.OrderedTransform()
    )
    sample("level", dist.OrderedLogistic(d.x @ slopes(), sample("cuts", law)), obs=d.level)


def negative_binomial(d):
    mean, size = jnp.exp(d.x @ slopes()), sample("size", dist.Gamma(4, 1))
    sample("count", dist.NegativeBinomial2(mean, size), obs=d.count)


def probit(d):
    signs = 2 * d.flag - 1
    factor("flag", jax.scipy.special.log_ndtr(signs * (d.x @ slopes())))


def mixture(d):
    shares = sample("shares", dist.Dirichlet(5 * jnp.ones(2)))
    parts = dist.Normal(sample("means", dist.Normal(jnp.array([-1.0, 1.0]), 0.2)), 1)
    with plate("rows", d.rows):
        sample("y", dist.MixtureSameFamily(dist.Categorical(shares), parts), obs=d.y)


def correlated_pair(d):
    factor_ = sample("correlation", dist.LKJCholesky(2, 2.0))
    mean = (d.x @ slopes())[:, None] * jnp.ones(2)
    sample("pair", dist.MultivariateNormal(mean, scale_tril=spread() * factor_), obs=d.pair)


def two_plates(d):
    mean, sigma = d.x @ slopes(), spread()
    with plate("columns", 2, dim=-2), plate("rows", d.rows, dim=-1):
        sample("pair", dist.Normal(mean, sigma), obs=d.pair.T)


def lagged(d):
    rho = sample("rho", dist.Uniform(-1, 1))
    residual = d.y - d.x @ slopes()
    factor("y", dist.Normal(rho * residual[:-1], 1).log_prob(residual[1:]))


def unbounded_cells(d):
    cap = np.where(d.seen, np.inf, 50.0)
    sample("y", dist.Normal(jnp.minimum(d.x @ slopes(), cap), 1), obs=d.y)


def with_param(d):
    sigma = numpyro.param("sigma", lambda key: 1 + jax.random.uniform(key))
    sample("y", dist.Normal(d.x @ slopes(), sigma), obs=d.y)


# In the rest, a plate claims an independence that the program lacks.


def centred_predictor(d):
    eta = d.x @ slopes()
    with plate("rows", d.rows):
        sample("y", dist.Normal(eta - eta.mean(), 1), obs=d.y)


def running_total(d):
    eta = d.x @ slopes()
    with plate("rows", d.rows):
        sample("y", dist.Normal(jnp.cumsum(eta) / d.rows, 1), obs=d.y)


def latent_rows(d):
    with plate("rows", d.rows):
        sample("y", dist.Normal(sample("state", dist.Normal(0, 1)), 1), obs=d.y)


def smoothed(d):
    keep = sample("keep", dist.Beta(2, 2))

    def step(level, y):
        sample("y", dist.Normal(level, 1), obs=y)
        return keep * level + (1 - keep) * y, None

    scan(step, 0.0, jnp.asarray(d.y))


def gaussian_process(d):
    kernel = jnp.exp(-((d.x[:, :1] - d.x[:, 0]) ** 2) / spread()) + jnp.eye(d.rows)
    sample("y", dist.MultivariateNormal(0, kernel), obs=d.y)


SPLIT = [
    *(logistic, no_plate, standardised_inside, group_effects, masked, selected, weighted),
    *(subsampled, several_sites, summed_factor, multinomial, ordinal, negative_binomial, probit),
    *(mixture, correlated_pair, two_plates, lagged, unbounded_cells, with_param),
]
UNSPLIT = {
    centred_predictor: "`reduce_sum` makes each row depend on all the others",
    running_total: "`cumsum` may make a row depend on the others",
    latent_rows: "'state' has an entry for each row",
    smoothed: "`scan`",
    gaussian_process: "uses the full gradient",
}
