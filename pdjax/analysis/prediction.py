"""Predictions for new rows, over batches of draws and chunks of rows."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core import checks, devices, pulse
from pdjax.targets.model import Forecast
from pdjax.targets.posterior import Posterior
from pdjax.tracing.hoist import widest
from pdjax.tracing.values import evaluate

KINDS = ("response", "mean")
_ROWS = 2**14  # in a chunk. It is fixed, since each chunk has its own key.
_CELLS = 2**22  # in the largest array of one call
_MOST_DRAWS = 512  # in one call


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


class Predictor:
    """A forecast compiled for reported `draws`, which have leading axes (chain, draw).

    Attributes:
        leading: the lengths of those axes.
        shapes: those of one draw's prediction.
    """

    def __init__(self, forecast: Forecast, draws: Any, key: jax.Array) -> None:
        self.leading = jax.tree.leaves(draws)[0].shape[:2]
        self._count = math.prod(self.leading)
        self._draws = jax.tree.map(lambda x: np.reshape(x, (self._count, *x.shape[2:])), draws)
        key = devices.unbound(key)  # the forecast's own arrays may be committed elsewhere
        self._rows, self._key = jax.tree.map(np.asarray, forecast.rows), key
        columns = jax.tree.leaves(self._rows)
        self._row_count = len(columns[0]) if columns else None
        if self._row_count == 0:
            raise ValueError("`data` has no rows to predict.")
        self._chunk_count = -(-(self._row_count or 1) // _ROWS)
        self._chunk_size = -(-(self._row_count or 1) // self._chunk_count)

        def one(numbered: Any, rows: Any, chunk: Any, key: jax.Array) -> Any:
            draw, number = numbered
            own, noise = jax.random.split(jax.random.fold_in(key, number))
            return forecast.function(draw, rows, own, jax.random.fold_in(noise, chunk))

        rest = self._chunk(0), np.int32(0), key
        first = jax.device_put((_take(self._draws, 0), np.int32(0)))
        if forecast.check is not None:
            forecast.check(first[0])
        width = widest(lambda numbered: one(numbered, *rest), first)
        self._step = int(np.clip(_CELLS // width, 1, min(self._count, _MOST_DRAWS)))
        # Each batch is held for all the rows.
        self._step = max(1, min(self._step, 4 * _CELLS // (self._row_count or 1)))
        with jax.default_matmul_precision("highest"):
            each = jax.make_jaxpr(jax.vmap(one, (0, None, None, None)), return_shape=True)
            closed, shapes = each(self._batch(0), *rest)
        # What the forecast closes over is passed in, since compiling it as constants is slow.
        constants, structure = jax.device_put(closed.consts), jax.tree.structure(shapes)
        run = jax.jit(lambda constants, *leaves: evaluate(closed.jaxpr, constants, *leaves))
        self._run = lambda *args: jax.tree.unflatten(
            structure, run(constants, *jax.tree.leaves(args))
        )
        rows = () if self._row_count is None else (self._row_count,)
        self.shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*rows, *x.shape[1 + len(rows) :]), x.dtype), shapes
        )

    def _chunk(self, number: int) -> Any:
        index = np.arange(number * self._chunk_size, (number + 1) * self._chunk_size)
        return _take(self._rows, np.minimum(index, (self._row_count or 1) - 1))

    def _batch(self, start: int) -> tuple[Any, np.ndarray]:
        index = np.minimum(np.arange(start, start + self._step, dtype=np.int32), self._count - 1)
        return _take(self._draws, index), index

    def batches(self) -> Iterator[tuple[slice, Any]]:
        """Spans of the flattened draws, each with its predictions for all the rows."""
        for start in range(0, self._count, self._step):
            pulse.beat()
            batch, size = self._batch(start), min(self._step, self._count - start)
            parts = [
                self._run(batch, self._chunk(number), np.int32(number), self._key)
                for number in range(self._chunk_count)
            ]
            if self._row_count is None:
                found = _take(jax.device_get(parts[0]), slice(size))
            else:
                found = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *jax.device_get(parts))
                found = _take(found, np.s_[:size, : self._row_count])
            yield slice(start, start + size), found

    def whole(self) -> Any:
        """Every prediction, with leading axes (chain, draw), if memory can hold them."""
        each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.shapes))
        checks.fits_in_memory(
            f"Predictions at {self._count:,} draws",
            self._count * each,
            f"There is room for {checks.memory_limit() // max(each, 1) // self.leading[0]:,} "
            "`draws` in each chain. Ask for fewer, or for fewer rows at a time.",
        )
        found = jax.tree.map(lambda x: np.empty((self._count, *x.shape), x.dtype), self.shapes)
        for span, values in self.batches():
            for whole, part in zip(*map(jax.tree.leaves, (found, values)), strict=True):
                whole[span] = part
        return jax.tree.map(lambda x: x.reshape(self.leading + x.shape[1:]), found)


class PredictiveCheck(NamedTuple):
    """A statistic of the data and of their replicates, and the share of those that is above it.

    Ties count as half. A `p_value` near 0 or 1 marks a feature that the model does not reproduce.
    """

    observed: Any
    replicated: np.ndarray
    p_value: Any


def observed(posterior: Posterior) -> dict[str, Any] | None:
    """The responses by name, if the target says which they are."""
    named = None if posterior.source is None else posterior.source.observed
    return named or (None if posterior.model is None else posterior.model.observed)


def replicates(forecast: Forecast, key: jax.Array, names: Any, draws: Any) -> dict[str, Any]:
    """The responses of those `names`, drawn again at each draw."""

    def function(*args: Any) -> dict[str, Any]:
        found = forecast.function(*args)
        if isinstance(found, dict):
            return {name: found[name] for name in names or found}
        return {next(iter(names or "y")): found}

    return Predictor(forecast._replace(function=function), draws, key).whole()


def check(
    predictor: Predictor, name: str, values: np.ndarray, statistic: Callable[[np.ndarray], Any]
) -> PredictiveCheck:
    """`statistic` of a response's `values`, and of each replicate that `predictor` makes."""

    def measured(response: np.ndarray) -> np.ndarray:
        if response.shape != values.shape:
            raise ValueError(
                f"The response {name!r} has shape {values.shape}, and its replicates have "
                f"{response.shape}. `simulate` must give one row's response."
            )
        # In one type, so that rounding does not break ties.
        return np.asarray(statistic(response.astype(np.float64)), np.float64)

    own = measured(values)
    found: list[np.ndarray] = []
    for _, batch in predictor.batches():
        found += map(measured, batch[name] if isinstance(batch, dict) else batch)
    every = np.reshape(found, predictor.leading + own.shape)
    above = np.where(np.isnan(every) | np.isnan(own), np.nan, (every > own) + (every == own) / 2)
    return PredictiveCheck(own[()], every, above.mean(axis=(0, 1)))
