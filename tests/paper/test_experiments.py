"""The oracle against closed forms, and the experiments against the oracle and the paper."""

import json
import pathlib

import cis_path
import jax
import mixture
import numpy as np
import pytest
import scale_cost
import table1
import zigzag
from oracle import Oracle, time_per_ess
from scipy import signal, stats

from pdjax.cli.main import main

pytestmark = pytest.mark.usefixtures("float64")
CONFIGS = pathlib.Path(mixture.__file__).parent


def test_the_oracle_on_a_gaussian():
    x, sd = np.linspace(-2, 2, 2001), 0.3
    found = time_per_ess(x, stats.norm.pdf(x, 0, sd), np.abs(x) / sd**2)
    assert found == pytest.approx(2 * np.sqrt(2 / np.pi) * sd, rel=1e-4)


def test_the_oracle_and_the_bounds_match_the_model():
    y = mixture.simulate(1500, 0)
    exact, slope = Oracle(y, bin_width=1e-4), jax.grad(mixture.log_likelihood)
    x = np.linspace(-45, 45, 4501)
    both = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(slope), (None, 0)), (0, None)))
    slopes, bends = map(np.asarray, both(x, y))
    np.testing.assert_allclose(exact.gradient(x[::50]), (slopes.sum(1) - x / 4)[::50], atol=1e-6)
    for seen, bound in zip([slopes, bends], mixture.row_bounds(y), strict=True):
        ratio = np.abs(seen).max(axis=0) / bound
        assert ratio.min() > 0.99 and ratio.max() <= 1
    for process in ["canonical", "subsampled", "cv", "weighted cv"]:
        np.testing.assert_allclose(Oracle(y).costs(process), exact.costs(process), rtol=2e-3)


def test_scale_with_infinitely_many_particles_ends_at_the_posterior():
    exact, start = Oracle(mixture.simulate(150, 1)), stats.uniform(-10, 5).pdf
    early, late = (exact.scale_cdf(start, np.array([time])) - exact.cdf() for time in [1, 1e4])
    assert np.abs(early).max() > 0.9 and np.abs(late).max() < 0.002


def test_batch_means_on_an_autoregression():
    x = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=400_000))
    assert table1.draws_per_ess(x, 200) == pytest.approx((1 + 0.6) / (1 - 0.6), rel=0.1)


def test_the_cis_path_has_the_closed_form_weights():
    _, gaps, positions, weights = cis_path.one_path(jax.random.key(0), 3.0, 4.0)
    s, y, x = gaps[1:-1], positions[:-2], positions[1:-1]
    rho = (np.sin(x) - np.sin(y)) * (x - y - s * np.sin(y)) / s - np.cos(x)
    assert len(s) > 3
    np.testing.assert_allclose(weights[1:-1], np.cumprod(1 + rho / 3), rtol=1e-8)


@pytest.mark.parametrize("column", [table1.STEEPEST, "cv"])
def test_a_cell_of_table_1_agrees_with_quadrature(column):
    y = mixture.simulate(1500, 0)
    run = table1.measure(y, Oracle(y), column, jax.random.key(0), 5000, 10**8)
    assert np.all(np.abs(run.measured / run.expected - 1) <= [0.25, 0.03, 0.03])


@pytest.mark.slow
def test_control_variates_on_150_rows_over_26_000_effective_samples():
    ratios, lengths = [], []
    for data_set in [0, 1, 3, 4]:  # number 2 needs 700,000 iterations for each
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 150), data_set)
        y, key = mixture.simulate(150, data_set), jax.random.split(key, 6)[3]
        exact = Oracle(y)
        oracle = table1.expected(exact, "cv")
        lengths.append(min(8000, 250e6 / (oracle[0] * oracle[1])))
        options = {"key": key, "spacing": oracle[0] / 5, "draws": int(lengths[-1] * 5)}
        result = zigzag.sample(y, exact, "cv", **options)
        x, found = np.asarray(result.draws[0]), result.diagnostics
        time = found.spacing * table1.draws_per_ess(x, 75)
        ratios.append([time, found.proposals / found.time, found.events / found.time] / oracle)
        # One run hangs on a few long excursions, so its tolerance is its own error. The bound,
        # and with it the count of iterations, is in proportion to the distance from the mode.
        pieces, distance = np.array_split(x, 20), exact.expect(abs(exact.x - exact.mode))
        times = [table1.draws_per_ess(one, 75) * one.var() / (5 * exact.sd**2) for one in pieces]
        distances = [abs(one - exact.mode).mean() / distance for one in pieces]
        for parts in (times, distances):
            assert abs(np.mean(parts) - 1) < 4 * stats.sem(parts)
    assert np.all(np.abs(np.average(ratios, 0, lengths) - 1) <= [0.25, 0.03, 0.03])


@pytest.mark.slow
def test_weighted_control_variates_over_40_000_effective_samples():
    ratios = []
    for data_set in [0, 1, 3, 4]:  # number 2 has a second mode, which no run here could settle
        y, key = mixture.simulate(1500, data_set), jax.random.key(100 + data_set)
        run = table1.measure(y, Oracle(y), "weighted cv", key, 10_000, 10**9)
        ratios.append(run.measured / run.expected)
    print(np.mean(ratios, axis=0))
    assert np.all(np.abs(np.mean(ratios, axis=0) - 1) <= [0.1, 0.03, 0.02])


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "rows", "variance"), [(0, 1050, 1e-3), (3, 10_500, 1e-2)])
def test_the_cost_of_scale_with_control_variates(offset, rows, variance):
    y = mixture.simulate(150_000, 0)
    found = scale_cost.cost(y, Oracle(y), offset, jax.random.key(0), 2000)
    assert found[0] == pytest.approx(rows, rel=0.25)
    assert variance / 2 < found[1] < variance * 2


@pytest.mark.slow
@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_experiment_at_full_size(config, tmp_path):
    assert main(["run", str(config), "--output", str(tmp_path)]) == 0
    assert any(tmp_path.glob("*.png"))
    if config.stem == "table1":
        entries = json.loads((tmp_path / "table1.json").read_text())["entries"]
        assert all(entry["paper"] != "DIFFERS" for entry in entries)
        # These cells hang on rare excursions, and have longer tests above.
        simulated = [e for e in entries if "runs" in e and e["sampler"] != "weighted cv"]
        assert all(e["agrees"] for e in simulated if (e["n"], e["sampler"]) != (150, "cv"))
        for sampler in ["cv", "weighted cv"]:
            costs = [e["measured"][2] for e in entries if e["sampler"] == sampler and e["n"] > 1500]
            # Over a hundredfold n, within the paper's tolerance for this column.
            assert max(costs) < 2.5 * min(costs)
