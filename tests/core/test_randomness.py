import jax
import numpy as np

from pdjax.core.randomness import Stream, wrapped


def test_a_streams_words_are_those_of_jaxs_threefry():
    for *key, count in np.random.default_rng(0).integers(2**32, size=(5, 3), dtype=np.uint32):
        words = Stream(jax.numpy.array(key), jax.numpy.array(count)).words(3)
        for pair in range(3):
            own = wrapped(np.uint32(key) + np.uint32([pair, 0]))
            assert np.array_equal(words[pair], jax.random.key_data(jax.random.fold_in(own, count)))
