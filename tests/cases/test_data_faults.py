"""Faults in the data are refused by column and row, and messages show what is at fault."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax import lax
from jax.scipy import stats

import pdjax
from pdjax.targets.blame import failure
from pdjax.targets.posterior import prepare

KEY = jax.random.key(0)
slow = pytest.mark.slow
READS = {
    "plain": lambda x, g: x[g],
    "cond": lambda x, g: lax.cond(g < 9, lambda: x[g], lambda: x[0]),
    "scan": lambda x, g: lax.scan(lambda total, k: (total + x[k], None), 0.0, g[None])[0],
    "one_hot": lambda x, g: jax.nn.one_hot(g, 3) @ x,
    "set": lambda x, g: jnp.zeros(3).at[g].set(1.0) @ x,
}


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize("code", [3, -1])
@pytest.mark.parametrize("read", READS)
def test_a_code_out_of_range_is_refused_however_it_is_read(read, code):
    model = pdjax.Model(normal, lambda x, row: READS[read](x, row["g"]), {"g": [0, 2, code, 1]})
    with pytest.raises(ValueError, match=rf"row 2, where data\['g'\] is {code}.*out of range"):
        pdjax.find_mode(model, jnp.zeros(3))


@pytest.mark.parametrize("read", [READS["plain"], READS["one_hot"]], ids=["plain", "one_hot"])
def test_a_missing_code_in_a_closed_over_array_is_refused(read):
    codes = pd.Categorical(["a", "c", None, "b"]).codes
    with pytest.raises(ValueError, match="code below 0"):
        pdjax.find_mode(lambda x: normal(x) + read(x, codes).sum(), jnp.zeros(3))


def test_counting_from_the_end_and_dropping_a_level_on_purpose_are_allowed():
    def log_prior(x):
        return normal(x) + normal(x - x[np.arange(3) - 1]) + x[-1]

    def row(x, g):
        guarded = lax.cond(g < 2, lambda: x[g + 1], lambda: x[0])
        counts = jnp.bincount(g[None], length=2) @ x[:2]
        return guarded + counts + jax.nn.one_hot(g - 1, 2) @ x[1:] + x[(g - 1) % 3]

    assert prepare(pdjax.Model(log_prior, row, [0, 1, 2]), jnp.zeros(3)).row_count == 3


def exposed(mean):
    def row(rate, row):
        return stats.poisson.logpmf(row["count"], mean(rate * row["exposure"]))

    data = {"exposure": [1.0, 2, 0, 1], "count": [2, 3, 0, 1]}
    return pdjax.Model(lambda rate: stats.gamma.logpdf(rate, 2), row, data)


@slow
@pytest.mark.parametrize("run", [pdjax.sample, pdjax.scale])
def test_a_row_with_no_exposure_adds_nothing(run):
    found = run(exposed(lambda mean: mean), 1.0, key=KEY, constraints=pdjax.positive).summary()
    assert abs(found["mean"][0] - 8 / 5) < 4 * found["mcse"][0] < 0.1  # Gamma(8, 5)


@pytest.mark.parametrize("run", [pdjax.sample, pdjax.scale])
def test_a_row_with_no_gradient_is_named(run):
    model = exposed(jnp.sqrt)
    with pytest.raises(pdjax.SamplingError, match="row 2"):
        run(model, 1.0, key=KEY, constraints=pdjax.positive)


COLUMNS = {"y": [1.0, 2, 3], "city": ["Oslo", "Lima", "Oslo"], "gap": [1.0, None, 2.0]}


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_that_are_never_read_may_hold_anything(table):
    model = pdjax.Model(normal, jax.jit(lambda t, row: normal(row["y"] - t)), table(COLUMNS))
    assert pdjax.find_mode(model, 0.0).position == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize(
    "term, message",
    [
        (lambda row: row["city"] == "Oslo", r"data\['city'\].*row 0"),
        (lambda row: jnp.exp(row["gap"]), r"data\['gap'\] is nan at row 1"),
        (lambda row: sum(jax.tree.leaves(row)), r"data\['(city|gap)'\]"),
    ],
)
def test_such_a_column_is_refused_once_it_is_read(term, message):
    model = pdjax.Model(normal, lambda t, row: t * term(row), pd.DataFrame(COLUMNS))
    with pytest.raises(ValueError, match=message):
        pdjax.find_mode(model, 0.0)


def test_a_date_inside_a_polars_struct_is_refused():
    frame = pl.DataFrame({"s": [{"size": 1.0, "day": datetime.date(2020, 1, 1)}] * 2})
    with pytest.raises(ValueError, match=r"data\['s'\]\['day'\] holds text, dates"):
        pdjax.Model(normal, lambda t, row: t * row["s"][1], frame)


@pytest.mark.parametrize(
    "term, start",
    [
        (lambda x: jnp.log(x[37]), -1.0),
        (lambda x: jnp.where(x[37] > 0.5, -jnp.inf, 0), 0.0),
        pytest.param(lambda x: -(((x[37] - 1e6) / 1e-2) ** 2), 1e6, marks=slow),
        pytest.param(lambda x: lax.stop_gradient(x[37]), 0.0, marks=slow),
    ],
    ids=["start", "edge", "narrow", "derivative"],
)
def test_messages_show_the_parameter_at_fault(term, start):
    with pytest.raises((ValueError, pdjax.SamplingError), match=r"(near |\()x\[37\] = "):
        pdjax.sample(lambda x: normal(x) + term(x), np.eye(40)[37] * start, key=KEY, bound="grid")


def test_messages_do_not_advise_what_is_already_done(float64):
    def row(rate, y):
        return jnp.log(y - rate)

    posterior = prepare(pdjax.Model(normal, row, [5.0, 2.0]), 1.0, pdjax.positive)
    for status in list(pdjax.Status)[1:]:
        text = failure(posterior, status, np.log([3.0]))
        assert text.startswith("x = 3, in row 1: ")
        assert "float64" not in text and "constraints" not in text
    with pytest.raises(pdjax.SamplingError, match="improper") as caught:
        pdjax.find_mode(lambda x: -jnp.logaddexp(0, x), 0.0)
    assert "float64" not in str(caught.value)


def test_cis_refuses_a_drift_that_indexes_out_of_range():
    with pytest.raises(ValueError, match="`drift` indexes an array out of range"):
        pdjax.cis(lambda x: -x[np.array([1, 2])], lambda x: jnp.eye(2), [0, 0], 1.0, key=KEY)


def test_many_leaves_are_constrained_by_one_operation():
    init = {f"p{k:02}": np.full(k % 3 + 1, k + 1.0) for k in range(40)}
    layout = prepare(lambda p: 0.0, init, pdjax.positive).layout
    assert str(jax.make_jaxpr(layout.unflatten)(layout.start)).count("exp") == 1
    jax.tree.map(
        lambda *x: np.testing.assert_allclose(*x, 1e-6), layout.position(layout.start), init
    )


@pytest.mark.slow
def test_cis_shows_the_coordinate_at_fault():
    def drift(x):
        return (-x).at[17].add(jnp.sqrt(1 - x[17]))

    with pytest.raises(pdjax.SamplingError, match=r"near x\[17\] = [\d.]+, …"):
        pdjax.cis(
            drift, lambda x: jnp.eye(20), jnp.zeros(20), 1, key=jax.random.key(0), particles=200
        )
