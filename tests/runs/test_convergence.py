"""The measures are ArviZ's, and the number of parameters neither raises nor hides a doubt."""

import tracemalloc
from functools import partial

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import pdjax
from pdjax.runs import convergence

NAMES = ["sd", *(f"z[{k}]" for k in range(2000))]


def chains(shape, correlation):
    noise = np.random.default_rng(0).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


@pytest.fixture(scope="module")
def mixed():
    return chains((4, 250, len(NAMES)), 0.55)


@pytest.mark.parametrize("shape", [(4, 200), (1, 301), (3, 9), (1, 8)])
def test_the_measures_are_those_of_arviz(shape, monkeypatch):
    monkeypatch.setattr(convergence, "_BLOCK", 7 * np.prod(shape))
    plain = [chains((*shape, 5), correlation) for correlation in (0, 0.98, -0.8)]
    draws = np.concatenate([*plain, np.round(3 * plain[0]), np.exp(plain[1])], axis=-1)
    found, values = convergence.describe(draws), np.moveaxis(draws, -1, 0)
    half = shape[1] // 2
    two = values if shape[0] > 1 else np.hstack([values[..., :half], values[..., -half:]])
    for name, expected in {
        "q05": np.quantile(values, 0.05, axis=(1, 2)),
        "mcse": array_stats.mcse(values, method="mean"),
        "ess_bulk": array_stats.ess(values, method="bulk"),
        "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
    }.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-9, err_msg=name)
    # Rounding decides whether draws on either side of the median tie in their distance from it.
    if shape[1] > 100:
        np.testing.assert_allclose(found["r_hat"], array_stats.rhat(two), rtol=2e-3)
    np.testing.assert_array_equal(
        convergence.effective_sizes(draws), np.minimum(found["ess_bulk"], found["ess_tail"])
    )


def test_draws_with_no_ess_leave_their_neighbours_alone():
    draws = chains((2, 50, 4), 0)
    draws[..., 0], draws[0, 0, 1], draws[0, 0, 2] = 1, np.nan, np.inf
    alone = convergence.effective_sizes(draws[..., 3:])
    np.testing.assert_allclose(convergence.effective_sizes(draws), [*[np.nan] * 3, *alone])


def test_the_draws_are_never_copied_whole(mixed):
    tracemalloc.start()
    try:
        convergence.doubt(mixed, NAMES), convergence.effective_sizes(mixed)
        assert tracemalloc.get_traced_memory()[1] < mixed.nbytes
    finally:
        tracemalloc.stop()


def test_the_worst_of_thousands_raises_no_doubt(mixed):
    assert convergence.doubt(mixed, NAMES) is None
    # The log of a gamma variable, like the effect of a group with no events, has a long tail.
    skewed = np.log(np.random.default_rng(0).gamma(0.3, size=(4, 125, len(NAMES))))
    assert convergence.doubt(np.repeat(skewed, 2, axis=1), NAMES) is None


@pytest.mark.parametrize("fault", ["constant", "frozen chain", "apart", "slow", "heavy"])
def test_one_fault_among_thousands_is_named(mixed, fault):
    draws = mixed.copy()
    column = draws[..., 1235]
    if fault == "constant":
        column[:] = 1
    elif fault == "frozen chain":
        column[2] = 0
    elif fault == "apart":
        column[2] += 2
    elif fault == "slow":
        column[:] = chains(column.shape, 0.98)
    else:
        column[:] = np.random.default_rng(0).standard_cauchy(column.shape)
    assert "z[1234]" in convergence.doubt(draws, NAMES)


def test_thousands_of_effects_do_not_excuse_their_sd(mixed):
    draws = mixed.copy()
    draws[..., 0] = chains((4, 250), 0) + [[0.4], [0.4], [-0.4], [-0.4]]
    assert "sd has" in convergence.doubt(draws, NAMES)
    assert convergence.doubt(draws, NAMES) == convergence.doubt(draws[..., :1], ["sd"])


def test_a_gauge_is_judged_on_its_mixing_and_not_on_its_tail():
    draws, names = chains((4, 1000, 2), 0), ["x", "radius"]
    draws[..., 1] = np.random.default_rng(1).standard_cauchy((4, 1000))
    assert "tail of radius" in convergence.doubt(draws, names)
    assert convergence.doubt(draws, names, gauges=1) is None
    assert "tail of radius" in convergence.doubt(draws[..., ::-1], names[::-1], gauges=1)
    draws[0, :, 1] += 20
    assert "not mixed" in convergence.doubt(draws, names, gauges=1)


def test_an_extended_run_is_judged_on_the_draws_of_one_long_run(monkeypatch):
    judged, screen = [], convergence._screen
    monkeypatch.setattr(convergence, "_screen", lambda x: judged.append(x.copy()) or screen(x))
    run = partial(pdjax.sample, lambda x: 3 * x - jax.numpy.exp(x), 0.0, key=jax.random.key(0))
    assert run(draws=4000, method="zigzag").diagnostics.certified
    run(draws=37, method="zigzag").extend(4000 - 37)
    assert judged[-1].shape == (4, 1000, 1)
    np.testing.assert_array_equal(judged[-1], judged[0])


def test_a_long_adjusted_run_is_judged_on_as_many_draws_as_a_thinned_one(monkeypatch):
    judged, screen = [], convergence._screen
    monkeypatch.setattr(convergence, "_screen", lambda x: judged.append(x.copy()) or screen(x))
    run = partial(pdjax.sample, lambda x: 3 * x - jax.numpy.exp(x), 0.0, key=jax.random.key(0))
    run(draws=4000, bound="metropolis")
    run(draws=1000, bound="metropolis").extend(3000)
    assert judged[0].shape == (4, 1000, 2)
    np.testing.assert_array_equal(judged[-1], judged[0])
