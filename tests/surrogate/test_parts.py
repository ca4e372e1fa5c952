"""The split of a model, its chart and its thinned correction, each against its own definition."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import pdjax
from pdjax.surrogate import surrogate as surrogates
from pdjax.surrogate.chart import Centring
from pdjax.surrogate.design import Design
from pdjax.surrogate.expansion import expansion
from pdjax.surrogate.fit import fit
from pdjax.surrogate.likelihood import likelihood
from pdjax.surrogate.matrices import ByColumn, Matrix, times
from pdjax.surrogate.split import split
from pdjax.surrogate.thinned import Expanded, _interval, _unpacked, packed
from pdjax.targets.posterior import prepare
from tests.surrogate.test_exact_draws import G, X, Y, rare_counts

RNG = np.random.default_rng(0)
DATA = {"g": RNG.integers(4, size=50), "x": RNG.normal(size=(50, 2)), "y": RNG.normal(size=50)}
INIT = {"b": np.zeros(2), "s": 0.0, "u": np.zeros((4, 2))}
slow = pytest.mark.slow

SPELLINGS = {
    "scaled": lambda p, g, x: (jnp.exp(p["s"]) * p["u"][:, 0])[g] + x @ p["b"],
    "slopes": lambda p, g, x: (p["b"] + p["u"][g]) @ x,
    "scaled late": lambda p, g, x: jnp.exp(p["s"]) * p["u"][g, 0] + x[0] * p["b"][1],
    "take": lambda p, g, x: jnp.take(p["u"], g, axis=0).sum(),
    "from the end": lambda p, g, x: p["u"][g - 4, 1] * x[1],
    "one hot": lambda p, g, x: jax.nn.one_hot(g, 4) @ p["u"] @ x,
    "nested": lambda p, g, x: p["u"][g, 0] + p["b"][g // 2],
    "where": lambda p, g, x: jnp.where(g > 1, p["u"][g, 0], p["b"][0] * x[0]),
    "positive": lambda p, g, x: (u := jnp.exp(p["u"]))[g, 0] * x[0] + jnp.log(u[g, 0]),
    "product": lambda p, g, x: p["u"][g, 0] * p["b"][g % 2],
}


def posterior_of(predictor):
    def log_likelihood(p, row):
        return -jnp.cosh(row["y"] - predictor(p, row["g"], row["x"]))

    return prepare(pdjax.Model(lambda p: -(p["s"] ** 2), log_likelihood, DATA), INIT)


@pytest.mark.parametrize(
    "name", [name if name == "slopes" else pytest.param(name, marks=slow) for name in SPELLINGS]
)
def test_linear_forms_give_the_models_own_rows(name):
    posterior = posterior_of(SPELLINGS[name])
    rows, free = likelihood(posterior, split(posterior)), RNG.normal(size=11).astype("float32") / 2
    point = {"b": free[:2], "s": free[2], "u": jnp.reshape(free[3:], (4, 2))}
    point = jax.tree.map(jnp.asarray, point)
    eta = jax.vmap(lambda g, x: SPELLINGS[name](point, g, x))(DATA["g"], DATA["x"])
    found = rows.values(rows.predictors(np.asarray(rows.prefix(free))).astype("float32"))
    np.testing.assert_allclose(found, np.cosh(DATA["y"] - eta), rtol=2e-5)


def test_a_positive_effect_is_read_by_its_log_unless_that_takes_more_predictors():
    def read(predictor):
        parts = split(posterior_of(predictor))
        return parts.predictors, np.asarray(parts.prefix(jnp.full(11, -1.0)))

    count, prefix = read(lambda p, g, x: jnp.exp(p["u"])[g, 0] * x[0])
    assert count == 1 and (prefix == -1).all()
    count, prefix = read(lambda p, g, x: jnp.exp(p["b"])[g % 2] * p["u"][g, 0])
    assert count == 1 and np.allclose(prefix, -np.exp(-1))


def test_the_scatter_within_groups_gives_the_same_guide_from_fewer_entries(float64, monkeypatch):
    rng = np.random.default_rng(0)
    data = {"g": rng.integers(300, size=4000), "h": rng.integers(12, size=4000)}

    def log_likelihood(theta, row):
        eta = theta[row["g"]] + theta[300 + row["h"]]
        return eta - jnp.exp(eta)

    posterior = prepare(pdjax.Model(lambda t: -t @ t, log_likelihood, data), np.zeros(312))
    rows, moves = likelihood(posterior, split(posterior)), rng.normal(0, 0.2, (32, 312))
    few, _ = surrogates.surrogate(rows, predictors := rng.normal(size=(4000, 1)), moves)
    monkeypatch.setattr(surrogates, "_FILL", 0)
    whole, _ = surrogates.surrogate(rows, predictors, moves)

    def entries(guide):
        return sum(map(np.count_nonzero, jax.tree.leaves(guide.quadratic.value)))

    assert entries(few) < entries(whole) / 10
    # The second move is beyond the tables.
    tried = np.outer([1, 40], moves[0])
    np.testing.assert_allclose(surrogates._at(few, tried), surrogates._at(whole, tried), atol=1e-6)


def test_the_scatter_is_not_worked_out_for_two_large_crossed_factors():
    means = scipy.sparse.random_array((2000, 1000), density=0.02, format="csr", random_state=0)
    hessian = mock.Mock(nnz=2 * means.nnz)  # it would raise in any arithmetic
    assert surrogates._within(hessian, means, np.ones(2000)) is None


def test_centring_is_inverted_and_has_the_jacobian_that_it_states(float64):
    """Coordinate 0 is the log of the sd of 1 and 2, and they are the means of the last four."""
    rng, influence = np.random.default_rng(0), np.zeros((3, 3, 7))
    influence[0, 0, 1:3], influence[1, 0, 3:] = -2, 0.5
    influence[2, 1, 3:5] = influence[2, 2, 5:] = influence[0, 1, 3] = 1
    data = np.append(0, rng.uniform(size=6))
    shares, pull = np.stack([1 - data, data]), np.append(0, rng.normal(size=6))
    centring = Centring(rng.normal(size=7), np.eye(7)[:3], influence, shares, pull, depth=2)
    offset = rng.normal(size=7)
    (moved, volume), jacobian = jax.jit(
        lambda y: (centring.moved(y), jax.jacfwd(centring.moved)(y)[0])
    )(offset)
    np.testing.assert_allclose(volume.sum(), np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(centring.offset(centring.centre + moved), offset)
    assert abs(volume.sum()) > 0.1


@slow
def test_the_thinned_factor_has_the_remainders_ratio_for_its_mean():
    posterior = prepare(rare_counts(True), np.zeros(3))
    rows = likelihood(posterior, split(posterior))
    made = jax.device_put(expansion(posterior, rows, fit(posterior, rows, np.zeros(3)), thin=True))
    few, ends = made.thinned, np.float32([[0, 1.0, 0.2], [0.3, -0.6, -1.5]])

    @jax.jit
    def run(keys):
        moves = jax.vmap(made.mover)(ends)
        norms = jax.vmap(few.cells.norms)(moves)
        judged = jax.vmap(lambda key: few.judge(made.rows, moves, norms, key, True))(keys)
        return judged, jax.vmap(few.height)(moves).sum(axis=1)

    keys = np.random.default_rng(0).integers(2**32, size=(20_000, 2), dtype=np.uint32)
    judged, heights = run(keys)
    eta = np.pad(ends[:, 1:], ((0, 0), (0, 1)))[:, G] + X
    remainders = (np.exp(eta) - Y * eta).sum(axis=1) - heights
    factor = np.exp(np.asarray(judged.log_ratio, float))
    error, wanted = factor.std() / len(factor) ** 0.5, np.exp(remainders[0] - remainders[1])
    assert judged.applied.all() and not judged.violated.any()
    assert abs(factor.mean() - wanted) < 4 * error < abs(1 - wanted) / 5


@pytest.mark.parametrize("width", [3, 40])
def test_packed_rows_come_back_as_they_were(width):
    """With two predictors, whole numbers that float32 cannot hold, and float64 data."""
    rng, index = np.random.default_rng(0), np.array([7, 0, 7, 3])

    def numbers(*shape):
        return rng.normal(size=(9, *shape)).astype(np.float32)

    whole = 2**30 + np.arange(9, dtype=np.int32)
    design = Design(np.arange(width), numbers(2, width), whole[:, None], numbers(2, 1))
    data = [rng.normal(size=(9, 2)), whole, numbers() > 0, numbers()]
    every = Expanded(design, data, numbers(2), numbers())
    weight, slope, curvature = numbers(), numbers(2), numbers(2, 2)
    found = jax.jit(_unpacked)(packed(every, weight, slope, curvature), every, index)
    wanted = every._replace(slope=slope, curvature=curvature).take(index), weight[index]
    jax.tree.map(np.testing.assert_array_equal, found, jax.device_put(wanted))


@pytest.mark.parametrize("density", [0, 0.002, 0.03])
def test_a_banded_matrix_multiplies_as_scipys(density):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(900, 700)) * (rng.random((900, 700)) < density)
    matrix[[3, 500]], matrix[7] = rng.normal(size=(2, 700)) * (density > 0), 0
    banded, vector = Matrix.of(matrix, np.float32), rng.normal(size=700).astype(np.float32)
    assert banded.index is not None
    np.testing.assert_allclose(banded @ vector, matrix @ vector, atol=1e-4)


@pytest.mark.parametrize(("width", "whole", "size"), [(2, 1, 100), (2, 200, 70_000), (13, 0, 300)])
def test_a_design_by_column_multiplies_as_on_the_host(width, whole, size):
    """Whole numbers are held narrow, but only where they fit."""
    rng = np.random.default_rng(0)
    dense, value = rng.normal(size=(2, 9, 2, width)).astype(np.float32)
    index = size - 1 - rng.integers(50, size=(9, width), dtype=np.int32)
    design = Design(np.arange(width), dense, index, np.sign(value) * whole if whole else value)
    move = rng.normal(size=size).astype(np.float32)
    found = jax.jit(times)(ByColumn.of(design), move)
    np.testing.assert_allclose(found, design.times(move), atol=1e-5 * max(whole, 1))


@pytest.mark.parametrize("count", [1, 2, 7, 64, 65])
def test_arrivals_fall_in_the_cells_that_searchsorted_gives(count):
    rng = np.random.default_rng(count)
    ends = np.cumsum(rng.integers(3, size=count), dtype=np.float32)
    points = np.arange(-1, ends[-1] + 2, 0.5, np.float32)
    assert np.array_equal(
        _interval(ends, points), np.searchsorted(ends, points).clip(max=count - 1)
    )
