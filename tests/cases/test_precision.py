"""Where float32 changes the answer the user is told, and where it does not there is no word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import pdjax

KEY = jax.random.key(0)
EPOCH = 1.7e9
NOISE = np.random.default_rng(0).standard_normal((2, 5000))
TIMES = EPOCH + 20 + 10 * NOISE[0]
slow = pytest.mark.slow


def sample(target, init, **options):
    return pdjax.sample(target, init, key=KEY, **options)


def scale(target, init, **options):
    return pdjax.scale(target, init, key=KEY, **options)


def flat(theta):
    return 0.0


def delay(t, row):
    return -(((row["time"] - EPOCH) - t) ** 2) / 200 + 0 * row["other"]


def line(theta, row):
    return -((row["y"] - theta[0] - theta[1] * row["x"]) ** 2) / 2


@pytest.mark.parametrize(
    "run, times",
    [
        (sample, TIMES),
        (scale, TIMES),
        (pdjax.find_mode, TIMES.astype(int)),
        (pdjax.find_mode, TIMES.astype(np.float32)),
        pytest.param(pdjax.find_mode, np.tile(TIMES, 200), marks=slow),
    ],
    ids=["sample", "scale", "integers", "rounded before", "tall"],
)
def test_a_column_that_does_not_survive_the_cast_is_named(run, times):
    model = pdjax.Model(flat, delay, {"other": 1.1 * times, "time": times})
    with pytest.raises(pdjax.SamplingError, match=r"data\['time'\] has values near 1.7e\+09"):
        run(model, 0.0)


def test_the_same_column_fits_in_float64(float64):
    mode = pdjax.find_mode(pdjax.Model(flat, delay, {"other": TIMES, "time": TIMES}), 0.0)
    assert mode.position == pytest.approx((TIMES - EPOCH).mean(), abs=1e-3 * 0.14)


def test_a_cast_that_makes_the_search_fail_is_named_as_the_cause():
    def row(theta, time):
        return stats.norm.logpdf(time - EPOCH, theta[0], jnp.exp(theta[1]))

    with pytest.raises(pdjax.SamplingError, match="data has values near"):
        sample(pdjax.Model(flat, row, TIMES), jnp.zeros(2))


def test_a_closed_over_array_that_was_rounded_is_named():
    times = jnp.asarray(TIMES)
    with pytest.raises(pdjax.SamplingError, match=r"closed-over array of shape \(5000,\)"):
        sample(lambda t: -jnp.sum(((times - EPOCH) - t) ** 2) / 200, 0.0)


def test_timestamps_as_a_covariate_fit_with_no_complaint():
    x, y = NOISE[0], 1 + 2 * NOISE[0] + NOISE[1]

    def row(theta, row):
        return line(theta, {"x": (row["time"] - EPOCH) / 1e6, "y": row["y"]})

    mode = pdjax.find_mode(pdjax.Model(flat, row, {"time": EPOCH + 1e6 * x, "y": y}), [0, 0])
    np.testing.assert_allclose(mode.position, np.polyfit(x, y, 1)[::-1], atol=0.03 / 5000**0.5)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_ties_with_a_threshold_and_exact_integer_arithmetic_draw_no_complaint(dtype):
    def row(t, row):
        return -((jnp.where(row["y"] >= 0.1, row["count"] - 1_700_000_000, 0) - t) ** 2) / 2

    data = {"y": np.tile([0.1, 0.05], 500).astype(dtype), "count": np.full(1000, 1_700_000_020)}
    assert pdjax.find_mode(pdjax.Model(flat, row, data), 0.0).position == pytest.approx(10, 1e-4)


@pytest.mark.parametrize(
    "run, copies, size",
    [
        (pdjax.find_mode, 1, 1e8),
        pytest.param(sample, 1, 1e8, marks=slow),
        pytest.param(pdjax.find_mode, 200, 2e9, marks=slow),
    ],
)
def test_sums_that_cancel_are_warned_of(run, copies, size):
    x, y = np.tile(NOISE[0], copies), np.tile(1 + 2 * NOISE[0] + NOISE[1], copies)
    x[[7, 4000]], y[[7, 4000]] = 1.0, [size, -size]
    with pytest.warns(pdjax.SamplingWarning, match=r"float32 moves the posterior of x\[.*cancel"):
        run(pdjax.Model(flat, line, {"x": x, "y": y}), jnp.zeros(2))


def test_arithmetic_that_cancels_inside_a_loop_is_found():
    def log_density(p):
        level, _ = jax.lax.scan(lambda x, step: (x + step, None), p["b"], jnp.array([3e6, -3e6]))
        return -(p["a"] ** 2 + (level - 0.1) ** 2) / 2

    with pytest.warns(pdjax.SamplingWarning, match="posterior of b by"):
        pdjax.find_mode(log_density, {"a": 0.0, "b": 0.0})


def hidden_slope(t):
    return -(t**2) / 2 + jax.lax.stop_gradient(t) - 1e6


def test_a_large_constant_does_not_hide_a_wrong_derivative():
    with pytest.raises(pdjax.SamplingError, match="disagree with its values"):
        pdjax.find_mode(hidden_slope, 0.0)


@slow
def test_nor_does_it_bias_the_adjusted_run():
    row = sample(hidden_slope, 0.0, draws=4000).summary().row("x")
    assert abs(row["mean"] - 1) < 4 * row["mcse"] < 0.2


def outlier():
    y = np.append(NOISE[0, :99], 999_999)
    return lambda t, y: -((y - t) ** 2) / 2, y, None, y.mean(), 0.1


def huge_count():
    y = np.append(np.arange(99) % 7, 10**8)
    mean, sd = (y.sum() + 1) / 100, (y.sum() + 1) ** 0.5 / 100
    return lambda t, y: stats.poisson.logpmf(y, t), y, pdjax.positive, mean, sd


def weighted():
    y, w = 3 * NOISE[0, :500], np.geomspace(1, 1e6, 500)
    moments = np.average(y, weights=w), w.sum() ** -0.5
    return lambda t, row: -row[1] * (row[0] - t) ** 2 / 2, (y, w), None, *moments


@pytest.mark.parametrize(
    "case", [outlier, pytest.param(huge_count, marks=slow), pytest.param(weighted, marks=slow)]
)
def test_rounding_in_large_values_is_not_taken_for_another_mode(case):
    row, data, constraints, mean, sd = case()
    model = pdjax.Model(flat, row, data)
    assert pdjax.find_mode(model, 1.0, constraints=constraints).converged
    result = sample(model, 1.0, constraints=constraints)
    draws, size = np.asarray(result.draws, float), result.summary()["ess_bulk"][0]
    assert abs(draws.mean() - mean) < 4 * sd / size**0.5


def diffuse(drift, start, **options):
    return pdjax.cis(drift, lambda x: 1.0, start, 1.0, key=KEY, particles=500, **options)


@pytest.mark.parametrize(
    "drift, start, cause",
    [
        (lambda x: 0 * x, EPOCH + 20, "steps are that coarse"),
        (lambda x: jnp.sum(jnp.asarray(TIMES[:1]) - EPOCH) - x, 0.0, "cancel"),
    ],
    ids=["start", "drift"],
)
def test_cis_refuses_what_float32_cannot_hold(drift, start, cause):
    with pytest.raises(pdjax.SamplingError, match=f"float32 moves the law of x .*{cause}"):
        diffuse(drift, start)
