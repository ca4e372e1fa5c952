"""Unchanged NumPyro models, with default options, against long runs of NUTS."""

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpyro import infer
from scipy import stats

import pdjax
from tests.surrogate.multilevel_models import MODELS, table


def features(draws, centre, spread):
    z = np.moveaxis((draws - centre) / spread, -1, 0)
    seen = np.concatenate([np.tanh(z), np.minimum(z**2, 4)])
    return seen.mean(axis=(1, 2)), array_stats.mcse(seen, method="mean")


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_moments_are_those_of_nuts(model):
    target = pdjax.from_numpyro(model, **table(3000, 16))
    result = pdjax.sample(target, key=jax.random.key(0), draws=2000)
    assert result._run.plan.fit is not None
    with jax.enable_x64(True):
        kernel = infer.NUTS(model, target_accept_prob=0.95, dense_mass=True)
        nuts = infer.MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
        nuts.run(jax.random.key(0), **table(3000, 16))
        theirs = jax.device_get(nuts.get_samples(group_by_chain=True))

    def flat(draws):
        return np.concatenate([np.reshape(draws[k], (*draws[k].shape[:2], -1)) for k in theirs], 2)

    ours, theirs = flat(result.draws).astype(float), flat(theirs)
    free = theirs.std(axis=(0, 1)) > 0  # a Cholesky factor has fixed entries
    ours, theirs = ours[..., free], theirs[..., free]
    scale = np.median(theirs, axis=(0, 1)), stats.iqr(theirs, axis=(0, 1))
    (a, a_error), (b, b_error) = features(ours, *scale), features(theirs, *scale)
    # A right sampler fails about 1 time in 1,000.
    assert np.max(abs(a - b) / np.hypot(a_error, b_error)) < stats.norm.isf(5e-4 / len(a))
