"""NumPyro models that read data frames, ask for keys or hold factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import polars
import pyarrow
import pytest
from jax.scipy import special
from scipy import stats

import pdjax

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
X, Y = np.random.default_rng(0).standard_normal((2, 20))
COLUMNS = {
    "pandas": lambda values: pandas.Series(values, index=range(len(values), 0, -1)),
    "polars": polars.Series,
    "arrow": lambda values: pyarrow.chunked_array([values]),
}


def line(x, y):
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("y", dist.Normal(x * slope), obs=y)
    return slope


def assert_is_the_line(target):
    found = target.pointwise({"slope": 0.5})["y"]
    np.testing.assert_allclose(found, stats.norm.logpdf(Y, X / 2), rtol=1e-5)
    assert target.row_count == len(Y)


@pytest.mark.parametrize("library", COLUMNS)
def test_columns_are_arguments(library):
    column = COLUMNS[library]
    assert_is_the_line(pdjax.from_numpyro(line, column(X), y=column(Y)))
    nested = {"z": column(X), "a": column(Y)}
    assert_is_the_line(pdjax.from_numpyro(lambda data: line(*data.values()), nested))
    with pytest.raises(ValueError, match=r"args\[0\].*row 0"):
        pdjax.from_numpyro(line, column(["a"] * 20), Y)


def test_a_model_may_use_a_columns_own_methods():
    assert_is_the_line(pdjax.from_numpyro(lambda x: line(x.values, Y), pandas.Series(X)))


@pytest.mark.parametrize("kind", [pandas.DataFrame, polars.DataFrame])
def test_columns_out_of_reach_are_refused_with_a_remedy(kind):
    frame = kind({"x": X, "y": Y})
    with pytest.raises(TypeError, match="Pass its columns as arguments"):
        pdjax.from_numpyro(lambda: line(frame["x"], frame["y"]))


def test_a_random_density_is_refused():
    def noisy():
        line(X + jax.random.normal(numpyro.prng_key(), X.shape), Y)

    with pytest.raises(ValueError, match=r"prng_key\(\)`, so its density is random"):
        pdjax.from_numpyro(noisy)
    assert_is_the_line(pdjax.from_numpyro(lambda: (numpyro.prng_key(), line(X, Y))))


@pytest.mark.parametrize(
    "function",
    [jnp.log2, special.ndtr, special.log_ndtr, lambda x: special.betaln(x, 2.0)],
    ids=["log2", "ndtr", "log_ndtr", "betaln"],
)
def test_rows_pass_through_the_primitives_of_special_functions(function):
    def model():
        mean = function(jnp.exp(X * numpyro.sample("slope", dist.Normal())))
        numpyro.sample("y", dist.Normal(mean), obs=Y)

    assert pdjax.from_numpyro(model).row_count == len(Y)


def with_factors():
    slope = line(X, Y)
    numpyro.factor("rows", -jnp.abs(X) * slope**2)
    numpyro.factor("summed", -jnp.sum((Y - slope) ** 2))
    numpyro.factor("penalty", -(slope**2))


def test_factors_of_the_data_are_in_the_log_likelihood():
    assert {*pdjax.from_numpyro(with_factors).pointwise({"slope": 0.5})} == {"y", "rows", "summed"}


@pytest.mark.slow
def test_factors_are_exported():
    result = pdjax.sample(pdjax.from_numpyro(with_factors), key=jax.random.key(0))
    found = result.to_arviz(log_likelihood=True)["log_likelihood"]
    slope = np.asarray(result.draws["slope"])[..., None]
    np.testing.assert_allclose(found["rows"], -np.abs(X) * slope**2, rtol=1e-5)
    np.testing.assert_allclose(found["y"], stats.norm.logpdf(Y, X * slope), rtol=1e-5)
