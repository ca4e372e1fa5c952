"""Triangular solves with a matrix that depends on the position."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdjax.bounds import Uncertifiable, enclose
from pdjax.bounds.registry import EXPANSIONS

OPTIONS = ["lower", "left_side", "transpose_a", "unit_diagonal"]


def test_substitution_is_the_solve():
    matrix, b = np.random.default_rng(0).uniform(1, 2, (2, 2, 3, 3)).astype(np.float32)
    for flags in itertools.product([False, True], repeat=4):
        options = dict(zip(OPTIONS, flags, strict=True))
        found = EXPANSIONS["triangular_solve"](types.SimpleNamespace(params=options), matrix, b)
        expected = jax.lax.linalg.triangular_solve(matrix, b, **options)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_small_solves_are_enclosed_and_large_ones_refused():
    def solved(z, size):
        matrix = jnp.exp(z[0]) * jnp.eye(size) + z[1]
        return jax.scipy.linalg.solve_triangular(matrix, jnp.ones(size), lower=True)[-1]

    found = jax.jit(lambda: enclose(lambda z: solved(z, 2), jnp.zeros(2), 0.1))()
    corner = jnp.array([0.07, 0.07])
    assert found.lower <= solved(corner, 2) <= solved(-corner, 2) <= found.upper
    assert jnp.linalg.norm(jax.hessian(solved)(-corner, 2), 2) <= found.second < np.inf
    with pytest.raises(Uncertifiable, match="5 rows"):
        enclose(lambda z: solved(z, 6), jnp.zeros(2), 0.1)
