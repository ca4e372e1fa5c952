import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdjax.smc import resampling, weights

SIZES = np.array([0.0, 0.3, 2.5, 0.0, 1.0, 0.05, 3.15, 0.0])


@functools.cache
def children(scheme):
    keys = jax.random.split(jax.random.key(0), 20_000)
    draw = jax.jit(jax.vmap(lambda key: resampling.parents(key, jnp.log(SIZES) + 50, scheme)))
    return (np.asarray(draw(keys))[:, :, None] == np.arange(len(SIZES))).sum(axis=1)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_children_are_in_proportion_to_weight(scheme):
    counts, expected = children(scheme), SIZES / SIZES.mean()
    assert np.all(counts.sum(axis=1) == len(SIZES))
    assert np.all(np.abs(counts.mean(axis=0) - expected) <= 4 * counts.std(axis=0) / 20_000**0.5)
    assert not counts[:, SIZES == 0].any()


def test_each_scheme_has_its_own_spread():
    expected = SIZES / SIZES.mean()
    assert np.abs(children("systematic") - expected).max() < 1
    assert 1 < np.abs(children("stratified") - expected).max() < 2
    assert np.all(children("residual") >= np.floor(expected))
    binomial = expected * (1 - expected / len(SIZES))
    np.testing.assert_allclose(children("multinomial").var(axis=0), binomial, rtol=0.12)
    assert children("residual").var(axis=0).sum() < 0.5 * binomial.sum()


@pytest.mark.parametrize(("values", "size", "ratio"), [((1, 1, 4), 2, 1), ((2, -1, 1), 8 / 3, 0.5)])
def test_signed_summaries(values, size, ratio):
    log_weight, sign = weights.split_sign(jnp.array(values, float))
    assert weights.effective_size(log_weight) == pytest.approx(size, rel=1e-5)
    assert weights.sign_ratio(log_weight, sign) == pytest.approx(ratio, rel=1e-5)


def test_a_zero_weight_hides_its_value_and_has_a_gradient():
    def mean(weight):
        return weights.weighted_mean(*weights.split_sign(weight), jnp.array([1.0, jnp.nan, 4.0]))

    value, gradient = jax.jit(jax.value_and_grad(mean))(jnp.array([2.0, 0.0, -1.0]))
    assert value == pytest.approx(-2, rel=1e-5)
    np.testing.assert_allclose(gradient, [3, 0, 6], rtol=1e-5)


@pytest.mark.parametrize("bits", [0, 2**32 - 1])
def test_extreme_uniforms_never_pick_a_zero_weight(bits, monkeypatch):
    monkeypatch.setattr(jax.random, "bits", lambda _, shape, dtype: jnp.full(shape, bits, dtype))
    draw = jax.jit(lambda: resampling.parents(jax.random.key(0), jnp.log(SIZES)))
    assert np.all(SIZES[draw()] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_eight_million_float32_weights(scheme):
    size = 8_000_000
    sizes = np.repeat(np.float32([1, 0.1, 0.7, 0]), size // 4)
    draw = jax.jit(resampling.parents, static_argnums=2)
    chosen = np.asarray(draw(jax.random.key(0), jnp.log(sizes), scheme))
    shares = np.bincount(chosen // (size // 4), minlength=4) / size
    assert shares[3] == 0
    np.testing.assert_allclose(shares[:3], np.array([1, 0.1, 0.7]) / 1.8, atol=2 / size**0.5)
    if scheme == "systematic":
        assert np.abs(np.bincount(chosen, minlength=size) - sizes / 0.45).max() < 1
