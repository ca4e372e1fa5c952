"""Default options against outside references: the flights and posteriordb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from benchmarks.posteriordb import CASES
from pdjax.datasets import flights
from pdjax.runs.convergence import describe


def assert_close(found, mean, spread):
    assert np.abs((found["mean"] - mean) / spread).max() < 0.1
    assert np.abs(found["sd"] / spread - 1).max() < 0.1
    assert found["r_hat"].max() < 1.01


@pytest.mark.parametrize(
    "name, dtype",
    [
        ("flights-7", "float32"),
        pytest.param("flights-22", "float32", marks=pytest.mark.slow),
        pytest.param("flights-t", "float64", marks=pytest.mark.slow),
        pytest.param("flights-7", "float64", marks=pytest.mark.slow),
        pytest.param("flights-22", "float64", marks=pytest.mark.slow),
        pytest.param("flights-t", "float32", marks=pytest.mark.slow),
    ],
)
def test_flights(name, dtype, shared):
    reference = shared(f"reference/{name}.json")
    with jax.enable_x64(dtype == "float64"):
        result = pdjax.sample(flights(name), key=jax.random.key(0))
    summary, found = result.summary(), result.diagnostics
    assert summary.names == reference["names"] and result.draws["time"].dtype == jnp.dtype(dtype)
    assert_close(summary, np.array(reference["mean"]), np.array(reference["sd"]))
    assert found.certified and found.violations == 0
    assert found.rows_read < 3 * reference["rows"]


QUICK = ["eight_schools-eight_schools_noncentered", "gp_pois_regr-gp_regr", "kidiq-kidscore_momiq"]


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_posteriordb(name, shared):
    posterior = shared(f"posteriordb/{name}.json")
    case = CASES[name](posterior["data"])
    result = pdjax.sample(
        case.target, case.init, constraints=case.constraints, key=jax.random.key(0)
    )
    moments = np.array([[row["mean"], row["sd"]] for row in posterior["reference"].values()])
    assert_close(describe(case.report(result.draws)), *moments.T)
    assert result.diagnostics.certified or result.diagnostics.bound == "metropolis"


@pytest.mark.slow
def test_sixteen_thousand_chains(shared):
    reference = shared("reference/flights-7.json")
    result = pdjax.sample(flights("flights-7"), key=jax.random.key(0), chains=2**14, draws=100)
    summary = result.summary()
    np.testing.assert_array_less(abs(summary["mean"] - reference["mean"]) / reference["sd"], 0.05)
    np.testing.assert_allclose(summary["sd"], reference["sd"], rtol=0.05)
    assert result.diagnostics.certified and result.draws["time"].shape == (2**14, 100)
