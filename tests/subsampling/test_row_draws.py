"""Rows are drawn with exactly the probabilities that the estimators divide by."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax
from pdjax.core import checks, randomness
from pdjax.subsampling import row_table

KEY = jax.random.key(0)


def test_eight_million_weights_whose_last_quarter_is_zero():
    count, live, drawn = 8 * 10**6, 6 * 10**6, 10**6
    weights = np.zeros(count, np.float32)
    weights[:live] = np.linspace(1e-3, 1, live)
    table, total = row_table.weighted_table(weights)
    for slots, copies in [table.blocks[:2], *zip(*table.rows[:2], strict=True)]:
        np.testing.assert_array_equal(np.bincount(slots, minlength=len(copies)), copies)
    chance = table.chances()
    assert chance.sum() == pytest.approx(1, abs=1e-12)
    assert np.all(chance >= np.float64(weights) / total * (1 - 1e-12)) and not chance[live:].any()

    index, inverse = table.look_up(np.asarray(jax.random.bits(KEY, (drawn, 2))), np.float32)
    np.testing.assert_allclose(inverse * chance[index], 1, rtol=1e-6)
    seen = np.bincount(index // (live // 60))
    assert stats.chisquare(seen, drawn * chance[:live].reshape(60, -1).sum(axis=1)).pvalue > 1e-3


def test_a_tiny_weight_keeps_a_slot_and_a_zero_weight_gets_none():
    table, _ = row_table.weighted_table(np.float32([0, 1e-38, 0, 1e30, 0]))
    assert np.flatnonzero(table.chances()).tolist() == [1, 3]


@pytest.mark.parametrize("weights", [[0, 0], [1, np.nan], [1, np.inf], [2, -1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="Row weights"):
        row_table.weighted_table(np.float32(weights))


def test_integers_are_uniform_where_a_remainder_would_not_be():
    # 32 bits modulo this limit give the top third a share of 1/4.
    values = np.asarray(randomness.integers(KEY, (10**5,), 3 * 2**29))
    assert values.min() >= 0 and stats.chisquare(np.bincount(values // 2**29)).pvalue > 1e-3


def test_bits_that_are_all_zero_give_no_zero_and_no_infinity(monkeypatch):
    monkeypatch.setattr(randomness, "_bits", lambda *args: jnp.uint32([0, 2**32 - 1]))
    uniform = randomness.uniform(KEY, (2,), jnp.float32)
    exponential = randomness.exponential(KEY, (2,), jnp.float32)
    assert np.all((uniform > 0) & (uniform < 1) & (exponential > 0) & np.isfinite(exponential))


def test_integers_are_the_floor_of_a_64_bit_uniform():
    first, second = np.random.default_rng(0).integers(2**32, size=(2, 2000), dtype=np.uint32)
    first[:2] = second[:2] = 0, 2**32 - 1
    for limit in (1, 7, 10**8, 2**31 - 1):
        exact = [
            (int(a) * 2**32 + int(b)) * limit >> 64 for a, b in zip(first, second, strict=True)
        ]
        assert randomness.as_integer(first, second, limit).tolist() == exact
        assert randomness.as_integer(jnp.array(first), jnp.array(second), limit).tolist() == exact


def test_a_device_builds_a_level_that_covers_its_weights():
    weights = np.float32(np.random.default_rng(0).pareto(0.5, 5000) * (np.arange(5000) % 7 > 0))
    slots, copies, mass = jax.device_get(jax.jit(row_table.level, static_argnums=1)(weights, 2**14))
    np.testing.assert_array_equal(np.bincount(slots, minlength=5000), copies)
    assert np.all(copies / 2**14 >= weights / np.float64(mass).prod()) and not copies[::7].any()


def test_a_stream_never_repeats_when_its_count_wraps_round():
    start = randomness.Stream(jnp.uint32([1, 2]), jnp.uint32(0))
    later = start.ahead(2**32 - 1).ahead(1)
    assert later.count == 0 and not np.isin(later.words(3), start.words(3)).any()


def test_too_many_rows_are_refused_before_any_pass(monkeypatch):
    model = pdjax.Model(lambda x: -(x**2), lambda x, y: x * y, np.zeros(10**6))
    monkeypatch.setattr("pdjax.targets.rows.Rows.map", None)
    monkeypatch.setattr(checks, "memory_limit", lambda: 2**22)
    with pytest.raises(ValueError, match="table that draws 1,000,000 rows"):
        pdjax.sample(model, 0.0, key=KEY)
    monkeypatch.setattr(row_table, "MOST_ROWS", 999_999)
    with pytest.raises(ValueError, match="At most 999,999 rows"):
        pdjax.sample(model, 0.0, key=KEY)
