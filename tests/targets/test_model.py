import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pdjax
from pdjax.targets.layout import Layout, element_names
from pdjax.targets.posterior import prepare
from pdjax.tracing.hoist import hoist

COLUMNS = {"x": [0.5, -1.0, 2.0], "count": [1, 0, 3], "flag": [True, False, True]}


def prior(theta):
    return -(theta**2) / 2


def likelihood(theta, row):
    return -row["flag"] * theta - (row["count"] - theta * row["x"]) ** 2


@pytest.mark.parametrize(
    "convert",
    [dict, pd.DataFrame, pl.DataFrame, pa.table, lambda c: pd.DataFrame(c).convert_dtypes()],
)
def test_tables_and_loose_columns_give_the_float_potential(convert):
    x, count, flag = (np.float64(column) for column in COLUMNS.values())
    right = 0.7**2 / 2 + np.sum(flag * 0.7 + (count - 0.7 * x) ** 2)
    posterior = prepare(pdjax.Model(prior, likelihood, convert(COLUMNS)), 0)
    assert posterior.value_and_gradient(np.array([0.7]))[0] == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    "term, total",
    [
        (lambda row: row["a"] + row["b"], 5),
        (lambda row: jnp.where(~row["a"] & row["b"], 7, 0), 7),
        (lambda row: jnp.array([2, 3])[row["a"]], 8),
    ],
)
def test_booleans_serve_as_numbers_as_logic_and_as_indices(term, total):
    data = {"a": [True, True, False], "b": [True, True, True]}
    posterior = prepare(pdjax.Model(lambda t: 0, lambda t, row: -t * term(row), data), 0.0)
    assert posterior.value_and_gradient(np.ones(1))[0] == total


def test_chunks_count_every_row_once():
    y = np.arange(100_001) % 7
    posterior = prepare(pdjax.Model(lambda t: 0, lambda t, y: -t * y, y), 0.0)
    assert posterior.rows.chunk_count > 1
    assert posterior.value_and_gradient(np.ones(1))[0] == y.sum()
    assert posterior.potential.total(jnp.ones(1), posterior.rows.stacked) == y.sum()


@pytest.mark.parametrize(
    "data, message",
    [
        ({"x": [1.0, np.nan]}, r"data\['x'\] is nan at row 1"),
        ({"x": np.array([[1, 2], [3, np.inf]])}, r"inf at row 1, entry 1"),
        ({"x": [1, 2], "y": [1]}, r"data\['x'\] has 2 rows and data\['y'\] has 1"),
        ({"x": np.zeros(0)}, "no rows"),
        ({}, "no columns"),
        ({"x": 3.0}, "single value"),
        ({"id": np.array([0, 2**40])}, "row 1.*int32"),
        (pd.DataFrame({"city": ["Oslo", "Lima"]}), r"data\['city'\].*row 0"),
        (pl.DataFrame({"y": [1, None]}), r"data\['y'\].*row 1"),
        (pa.table({"y": [True, None]}), r"data\['y'\].*row 1"),
        ({"y": np.ma.array([1, 2], mask=[0, 1])}, "masked at row 1"),
    ],
)
def test_bad_data_names_the_column_and_row(data, message):
    with pytest.raises(ValueError, match=message):
        pdjax.Model(prior, likelihood, data)


def test_a_likelihood_that_broadcasts_is_refused_with_its_shape():
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        prepare(pdjax.Model(jnp.sum, lambda theta, y: theta * y, np.ones(3)), jnp.zeros(2))


def test_an_impossible_row_is_named():
    model = pdjax.Model(prior, lambda theta, y: theta * jnp.log(y), np.array([1.0, 2.0, -1.0]))
    with pytest.raises(ValueError, match="row 2"):
        pdjax.find_mode(model, 1.0)


def test_closures_share_code_but_never_values():
    def traced(values, power=2):
        return hoist(lambda x: jnp.sum((x - values) ** power), jnp.zeros(()))

    first, second, cubic = traced(jnp.ones(3)), traced(2 * jnp.ones(3)), traced(jnp.ones(3), 3)
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(cubic)
    call = jax.jit(lambda function: function(jnp.zeros(())))
    assert [call(first), call(second), call(cubic)] == [3, 12, -3]


@pytest.mark.parametrize(
    "constraint, value",
    [
        (pdjax.positive, [0.2, 3.0]),
        (pdjax.interval(-1, 4), [0.2, 3.0]),
        (pdjax.interval([0, 1], [1, 5]), [0.2, 3.0]),
        (pdjax.interval(-np.inf, 4), [0.2, 3.0]),
        (pdjax.ordered, [-1.0, 0.2, 3.0]),
        (pdjax.simplex, [0.2, 0.5, 0.3]),
    ],
)
def test_constraints_invert_and_give_the_true_jacobian(constraint, value):
    layout = Layout(value, constraint)
    free = jnp.asarray(layout.start)
    position, log_jacobian = layout.unflatten(free)
    np.testing.assert_allclose(position, value, atol=1e-6)
    jacobian = jax.jacfwd(lambda u: layout.unflatten(u)[0][: layout.size])(free)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_constraints_follow_prefixes_and_partial_dicts():
    Pair = collections.namedtuple("Pair", "low high")
    init = {"a": Pair(1.0, 1.0), "b": {"c": 1.0, "d": 1.0}, "e": (1.0, 1.0)}
    constraints = {"a": {"high": pdjax.positive}, "b": pdjax.positive, "e": (pdjax.positive, None)}
    assert list(Layout(init, constraints).start) == [1, 0, 0, 0, 0, 1]
    assert element_names(Layout(init).position(np.zeros(6)))[:3] == ["a.low", "a.high", "b.c"]


@pytest.mark.parametrize(
    "init, constraints, error, message",
    [
        ({"sigma": 1.0}, {"sigmaa": pdjax.positive}, ValueError, "Did you mean 'sigma'"),
        ({"sigma": 0.0}, {"sigma": pdjax.positive}, ValueError, "must be positive"),
        ({"sigma": 1.0}, {"sigma": "positive"}, TypeError, "pdjax.positive"),
        ([0.5, 0.7], pdjax.simplex, ValueError, "sums to 1"),
        (1.0, pdjax.ordered, ValueError, "increasing"),
        ([np.nan], None, ValueError, "finite"),
        ({"a": "one"}, None, TypeError, "real numbers"),
    ],
)
def test_bad_starts_and_constraints(init, constraints, error, message):
    with pytest.raises(error, match=message):
        Layout(init, constraints)
