"""The matrices A of all the rows: a few columns that most rows use, and a few more for each."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from pdjax.core import pulse

_DENSE = 0.25  # the share of the rows that use a dense column
_AT_ONCE = 2**20  # numbers


class Design(NamedTuple):
    """n matrices of shape (K, p). Methods work on the host, and sum in float64.

    Attributes:
        columns, dense: the dense columns, (D,), and their values, (n, K, D).
        index, value: each row's other columns, (n, S), and their values, (n, K, S).
    """

    columns: Any
    dense: Any
    index: Any
    value: Any

    @property
    def width(self) -> int:
        """The most columns that a row uses."""
        return self.index.shape[1] + (0 if self.columns is None else len(self.columns))

    def take(self, rows: Any) -> "Design":
        """The design of some rows."""
        return Design(self.columns, self.dense[rows], self.index[rows], self.value[rows])

    def spans(self, each: int = 1) -> Iterator[slice]:
        """Runs of rows that are small enough to work on, with `each` results for a predictor."""
        step = max(_AT_ONCE // (self.value.shape[1] * max(self.width, each)), 64)
        for first in range(0, len(self.value), step):
            pulse.beat()
            yield slice(first, first + step)

    def _matrices(self, size: int) -> "tuple[np.ndarray, scipy.sparse.csr_array]":
        """The dense columns and the others, with a line for each predictor of each row."""
        lines, slots = self.value[..., 0].size, self.index.shape[1]
        index = np.broadcast_to(self.index[:, None], self.value.shape).ravel()
        starts = np.arange(0, lines * slots + 1, slots, dtype=np.int32)
        rest = scipy.sparse.csr_array(
            (np.asarray(self.value.ravel(), float), index, starts), (lines, size)
        )
        return np.asarray(self.dense.reshape(lines, len(self.columns)), float), rest

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Aᵢ·vectors for each row, from shape (p, ...) to (n, K, ...)."""
        found = np.empty(self.value.shape[:2] + vectors.shape[1:])
        for span in self.spans():
            dense, rest = self.take(span)._matrices(len(vectors))
            part = dense @ vectors[self.columns] + rest @ vectors
            found[span] = part.reshape(found[span].shape)
        return found

    def deviations(self, moves: np.ndarray) -> np.ndarray:
        """The root mean square of Aᵢ·move over moves of shape (count, p). Its shape is (n, K)."""
        vectors = np.ascontiguousarray(moves.T)
        parts = (self.take(span).times(vectors) for span in self.spans(len(moves)))
        return np.concatenate([np.sqrt(np.mean(part**2, axis=2)) for part in parts])

    def transposed(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Σᵢ Aᵢᵀ·weightsᵢ, from shape (n, K) to (p,)."""
        found = np.zeros(size)
        for span in self.spans():
            (dense, rest), flat = self.take(span)._matrices(size), weights[span].ravel()
            found += rest.T @ flat
            found[self.columns] += flat @ dense
        return found

    def gram(self, weights: np.ndarray, size: int, left: "Design | None" = None) -> Any:
        """Σᵢ Bᵢᵀ·weightsᵢ·Aᵢ, sparse and (p, p), for weights (n, K, K). B is `left`, or else A."""
        left = self if left is None else left

        def placed(columns: np.ndarray) -> "scipy.sparse.csr_array":
            count = len(columns)
            return scipy.sparse.csr_array((np.ones(count), (range(count), columns)), (count, size))

        def blocks(span: slice) -> list[Any]:
            own, weight = self.take(span), weights[span].astype(float)
            weigh: Any = np.multiply if weight.shape[1] == 1 else np.matmul
            own = own._replace(dense=weigh(weight, own.dense), value=weigh(weight, own.value))
            (dense, rest), (other, others) = own._matrices(size), left.take(span)._matrices(size)
            return [other.T @ dense, others.T @ dense, (rest.T @ other).T, others.T @ rest]

        each = map(blocks, self.spans())
        found = functools.reduce(lambda a, b: [*map(operator.add, a, b)], each)
        core, tall, wide, rest = map(scipy.sparse.csr_array, found)
        down, across = placed(left.columns).T, placed(self.columns)
        return scipy.sparse.csr_array(down @ (core @ across + wide) + tall @ across + rest)


def _entries(index: np.ndarray, value: np.ndarray, size: int) -> "scipy.sparse.coo_array":
    """Terms of shape (n, K, terms) as a matrix in which (column, predictor) pairs lie in order."""
    count, predictors, terms = value.shape
    at = np.flatnonzero(value)
    line = at // terms
    places = line // predictors, index.ravel()[at].astype(int) * predictors + line % predictors
    return scipy.sparse.csr_array((value.ravel()[at], places), (count, size * predictors)).tocoo()


def dense_columns(index: np.ndarray, value: np.ndarray, size: int) -> np.ndarray:
    """The columns that many of some rows use, from their terms."""
    found, predictors = _entries(index, value, size), value.shape[1]
    pairs = np.unique(found.row.astype(int) * size + found.col // predictors)
    return np.flatnonzero(np.bincount(pairs % size) > _DENSE * len(value)).astype(np.int32)


def of_terms(index: np.ndarray, value: np.ndarray, columns: np.ndarray, size: int) -> Design:
    """The design of rows whose A is Σ value at the columns `index`, both (n, K, terms)."""
    found, (count, predictors, _) = _entries(index, value, size), value.shape
    row, (column, predictor) = found.row, np.divmod(found.col, predictors)
    place = np.full(size, -1, np.int32)
    place[columns] = range(len(columns))
    dense, at = np.zeros((count, predictors, len(columns)), value.dtype), place[column] >= 0
    dense[row[at], predictor[at], place[column[at]]] = found.data[at]
    row, column, predictor, data = (x[~at] for x in (row, column, predictor, found.data))
    number = np.cumsum((np.diff(row, prepend=-1) != 0) | (np.diff(column, prepend=-1) != 0))
    slot = number - number[np.searchsorted(row, row)]
    slots = slot.max(initial=0) + 1
    rest = np.zeros((count, slots), np.int32), np.zeros((count, predictors, slots), value.dtype)
    rest[0][row, slot], rest[1][row, predictor, slot] = column, data
    return Design(columns, dense, *rest)


def joined(parts: list[Design]) -> Design:
    """The rows of several designs with the same dense columns."""
    slots = max(part.index.shape[1] for part in parts)

    def widened(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, slots - array.shape[-1])])

    return Design(
        parts[0].columns,
        np.concatenate([part.dense for part in parts]),
        np.concatenate([widened(part.index) for part in parts]),
        np.concatenate([widened(part.value) for part in parts]),
    )
