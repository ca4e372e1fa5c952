"""The flights' factors, and the models that are built on them."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from pdjax import datasets

pytest.importorskip("pandas")


def test_factors_are_sorted_and_cover_every_flight():
    factors = datasets.flights_factors()
    sizes = {name: len(factor.levels) for name, factor in factors.items()}
    assert sizes == {"carrier": 16, "dest": 104, "tailnum": 4037}
    for levels, codes in factors.values():
        assert levels == sorted(levels) and codes.shape == (327_346,)
        assert np.array_equal(np.unique(codes), np.arange(len(levels)))
    # The table's first flight.
    assert [levels[codes[0]] for levels, codes in factors.values()] == ["UA", "IAH", "N14228"]


def test_the_wide_design_leaves_out_each_first_level():
    names, x, _ = datasets.flights_design(carriers=True, destinations=True)
    carrier, dest, _ = datasets.flights_factors().values()
    assert names[7:] == carrier.levels[1:] + dest.levels[1:] and x.shape[1] == 125
    assert np.array_equal(x[:, 7:22] @ np.arange(1, 16), carrier.codes)
    assert np.array_equal(x[:, 22:] @ np.arange(1, 104), dest.codes)


@pytest.mark.parametrize("name, size", [("flights-dest", 129), ("flights-tail", 4167)])
def test_a_multilevel_model_reports_the_intercepts_that_its_rows_read(name, size):
    described, rng = datasets.flights(name), np.random.default_rng(0)
    theta = jax.tree.map(lambda leaf: rng.uniform(0.1, 1, np.shape(leaf)), described.init)
    assert sum(map(np.size, theta.values())) == size
    shown, row = described.derive(theta), jax.tree.map(lambda a: a[5], described.target.data)
    groups = set(row) - {"x", "y"}
    eta = row["x"] @ shown["beta"] + sum(shown[group][row[group]] for group in groups)
    expected = stats.bernoulli.logpmf(row["y"], special.expit(eta))
    assert described.target.log_likelihood(theta, row) == pytest.approx(expected, abs=1e-5)
