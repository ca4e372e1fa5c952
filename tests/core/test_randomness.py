import jax
import numpy as np
import pytest
from scipy import stats

from pdjax.core.randomness import Stream, folded, normal, words, wrapped


def test_a_streams_words_are_those_of_jaxs_threefry():
    for *key, count in np.random.default_rng(0).integers(2**32, size=(5, 3), dtype=np.uint32):
        words = Stream(jax.numpy.array(key), jax.numpy.array(count)).words(3)
        for pair in range(3):
            own = wrapped(np.uint32(key) + np.uint32([pair, 0]))
            assert np.array_equal(words[pair], jax.random.key_data(jax.random.fold_in(own, count)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal_draws_have_the_law_and_no_link(dtype):
    with jax.enable_x64(dtype == np.float64):
        keys = jax.random.split(jax.random.key(0), 500)
        draws = np.asarray(jax.vmap(lambda key: normal(key, (20, 20), dtype))(keys))
    assert draws.dtype == dtype and stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(np.sum(abs(draws) > 3), draws.size, 2 * stats.norm.sf(3)).pvalue > 1e-3
    for axis in range(3):
        assert abs(np.mean(draws * np.roll(draws, 1, axis))) < 4 / draws.size**0.5


def test_a_key_folded_on_the_host_is_the_one_that_jax_gives():
    key = jax.random.key(2**31 - 5)
    assert all(folded(key, n) == jax.random.fold_in(key, n) for n in (0, 2, 2**32 - 1))


def test_words_are_those_of_split_keys():
    key = jax.random.key(7)
    found = np.stack(words(jax.random.key_data(key), 5), axis=1)
    np.testing.assert_array_equal(found, jax.random.key_data(jax.random.split(key, 5)))
