"""Rows are drawn with exactly the probabilities that the estimators divide by."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax
from pdjax.core import checks, randomness
from pdjax.subsampling import row_table
from pdjax.subsampling.gradient import draw_rows
from pdjax.targets.rows import Rows
from pdjax.targets.stacks import stack

KEY = jax.random.key(0)


def test_eight_million_weights_whose_last_quarter_is_zero():
    count, live, drawn = 8 * 10**6, 6 * 10**6, 10**6
    weights = np.zeros(count, np.float32)
    weights[:live] = np.linspace(1e-3, 1, live)
    table, total = row_table.weighted_table(weights)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(table)) < 2 * count
    for slots, copies in [table.blocks, *list(zip(*table.items, strict=True))[: count // 2**15]]:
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


def compiled(block, weights):
    return jax.device_get(jax.jit(lambda block, weights: block(weights))(block, weights))


@pytest.mark.parametrize("size", [203, 256])
@pytest.mark.parametrize("make", [operator.call, compiled])
def test_every_slot_of_a_bundled_table_draws_its_row_with_the_stated_chance(
    size, make, monkeypatch
):
    monkeypatch.setattr(row_table, "_MANY", 0)
    monkeypatch.setattr(row_table, "_SLOTS", 0)
    weights = np.random.default_rng(0).pareto(0.3, 3 * size) * (np.arange(3 * size) % 7 > 0)
    weights[1], weights[-size // 2 :] = 1e-38 if make is operator.call else 1e-22, 0
    builder = row_table.Builder(len(weights), size)
    for number, block in enumerate(np.float32(weights).reshape(3, -1)):
        builder.fill(number, make(builder.block, block))
    table, total = builder.table()
    grid = np.meshgrid(*map(np.arange, (len(table.blocks.slots), table.items.slots.shape[1], 128)))
    words = np.uint32([grid[0], grid[1] + (grid[2] << 25)]).reshape(2, -1).T
    index, inverse = table.look_up(words, np.float64)
    chance = np.bincount(index, minlength=len(weights)) / len(words)
    np.testing.assert_array_equal(chance, table.chances())
    np.testing.assert_allclose(inverse * chance[index], 1, rtol=1e-14)
    assert np.array_equal(chance > 0, weights > 0) and np.all(chance >= np.float32(weights) / total)
    on_device = jax.jit(lambda table, words: table.look_up(words, np.float32))(table, words)
    np.testing.assert_array_equal(on_device[0], index)
    np.testing.assert_allclose(on_device[1], inverse, rtol=1e-6)


@pytest.mark.parametrize("count", [2**20, 2**21], ids=["rows", "bundles"])
def test_float32_blocks_of_the_largest_size_cover_any_weights(count):
    size, generator = 2**20, np.random.default_rng(0)
    builder, make = row_table.Builder(count, size), jax.jit(lambda block, weights: block(weights))
    for weights in [
        np.full(size, 0.1),
        np.full(size, 1e30),
        np.full(size, 1e-22),
        np.where(np.arange(size) == 5, 1e30, 1e-22),
        10 ** generator.uniform(-22, 30, size) * (np.arange(size) % 3 > 0),
    ]:
        builder.fill(0, jax.device_get(make(builder.block, weights := np.float32(weights))))
        (table, total), (slots, copies) = builder.table(), builder.items
        np.testing.assert_array_equal(np.bincount(slots[0], minlength=copies.shape[1]), copies[0])
        chance = table.chances()[:size]
        assert np.all(chance >= np.float64(weights) / total) and not chance[weights == 0].any()
        assert total < 2.2 * weights.sum(dtype=float)


def test_a_block_with_too_many_slots_is_refused():
    builder = row_table.Builder(4, 4)
    block = builder.block(np.ones(4))
    block.items.copies[0] += 1
    with pytest.raises(pdjax.SamplingError, match="table that draws"):
        builder.fill(0, block)


@pytest.mark.parametrize("weighted", [False, True])
def test_indices_and_chances_are_exact_past_two_to_the_31(weighted, tmp_path, monkeypatch):
    count, size = 3 * 2**30 + 5, 2**15

    def sparse(shape, dtype):
        return np.asarray(np.memmap(tmp_path / str(shape), dtype, "w+", shape=shape))

    monkeypatch.setattr(row_table, "_aligned", sparse)
    column = sparse(count, np.int8)
    table = row_table.RowTable.uniform(count)
    words = np.random.default_rng(0).integers(2**32, size=(500, 2), dtype=np.uint32)
    exact, chance = [(int(a) * 2**32 + int(b)) * count >> 64 for a, b in words], 1 / count
    if weighted:
        builder, number = row_table.Builder(count, size), count // size
        builder.fill(number, builder.block(1.0 * (np.arange(size) == 4)))
        table, exact, chance = builder.table()[0], [count - 1] * len(words), 1
    column[exact] = 7
    rows = Rows(column, np.float32, size)
    index, inverse = table.look_up(words, np.float32)
    assert index.tolist() == exact and max(exact) > 2**31 and np.all(rows.take(index) == 7)
    drawn = jax.jit(draw_rows, static_argnums=3)(table, stack(rows), words, np.float32)
    assert np.all(drawn.rows == 7)
    np.testing.assert_allclose([inverse * chance, drawn.weight * chance], 1, rtol=1e-6)
    last = rows.chunk(rows.chunk_count - 1)
    assert last.weight.sum() == 5 and last.rows[4] == column[-1]


def test_a_stream_never_repeats_when_its_count_wraps_round():
    start = randomness.Stream(jnp.uint32([1, 2]), jnp.uint32(0))
    later = start.ahead(2**32 - 1).ahead(1)
    assert later.count == 0 and not np.isin(later.words(3), start.words(3)).any()


def test_too_many_rows_are_refused_before_any_pass(monkeypatch):
    model = pdjax.Model(lambda x: -(x**2), lambda x, y: x * y, np.zeros(10**6))
    monkeypatch.setattr("pdjax.targets.rows.Rows.map", None)
    monkeypatch.setattr(checks, "memory_limit", lambda: 2**20)
    with pytest.raises(ValueError, match="table that draws 1,000,000 rows"):
        pdjax.sample(model, 0.0, key=KEY)
    monkeypatch.setattr("pdjax.targets.data._check_cells", None)
    with pytest.raises(ValueError, match="4,000,000,001 rows, and at most 4,000,000,000"):
        pdjax.Model(jnp.sum, jnp.add, {"y": np.broadcast_to(1.0, 4 * 10**9 + 1)})
