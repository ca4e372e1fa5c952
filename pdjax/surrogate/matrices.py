"""Matrices for compiled code, and the well-scaled moves of the prefix that they act on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from pdjax.core.parts import Part
from pdjax.geometry.preconditioner import product
from pdjax.surrogate.design import Design
from pdjax.tracing.compiling import apart
from pdjax.tracing.hoist import Hoisted

_PADDING = 2**13  # entries, which cost about as much as another band
_UNROLLED = 12
_SMALL = 2**16  # entries, up to which a dense matrix is the faster whatever it holds


class Matrix(Part):
    """A dense matrix, or a sparse one in bands of rows of like length, which needs no scatter.

    Attributes:
        value, index: for a sparse one, each band's entries and columns, (rows, length).
        place: where each row lies among those of the bands.
    """

    value: Any
    index: Any = None
    place: Any = None

    @classmethod
    def of(cls, matrix: Any, dtype: Any) -> "Matrix":
        """From one of SciPy's."""
        matrix = scipy.sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        if matrix.shape[0] * matrix.shape[1] <= max(_SMALL, 8 * matrix.nnz):
            return cls(matrix.toarray().astype(dtype))
        lengths = np.diff(matrix.indptr)
        rest = order = np.argsort(-lengths, kind="stable")
        entries, columns = np.hstack([matrix.data, 0]), np.hstack([matrix.indices, 0])
        value, index = [], []
        while len(rest):
            slots = np.arange(max(lengths[rest[0]], 1))
            padding = np.cumsum(len(slots) - lengths[rest])
            count = np.searchsorted(padding, max(_PADDING, matrix.nnz / 32), "right")
            band, rest = rest[:count, None], rest[count:]
            at = np.where(slots < lengths[band], matrix.indptr[band] + slots, -1)
            value.append(entries[at].astype(dtype))
            index.append(columns[at].astype(np.int32))
        return cls(value, index, np.argsort(order).astype(np.int32))

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        if self.index is None:
            return product(self.value, vector)
        return look_up(apart(Matrix._banded, self, vector), self.place)

    def _banded(self, vector: jax.Array) -> jax.Array:
        bands = zip(self.value, self.index, strict=True)
        return jnp.concatenate([jnp.sum(v * look_up(vector, at), axis=1) for v, at in bands])


def look_up(array: Any, index: Any) -> jax.Array:
    """`array[index]`, with no check of indices that were made to fit."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class ByColumn(Design):
    """A design with its last axes first, for `times` alone. A pass over it takes half as long."""

    @classmethod
    def of(cls, design: Design) -> "ByColumn":
        """The same matrices. Memory sets a pass's pace, so whole numbers are held narrow."""

        def turned(array: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                narrow = (array.astype(kind) for kind in (np.int8, np.uint16))
                return np.moveaxis(next((x for x in narrow if (x == array).all()), array), -1, 0)

        return cls(design.columns, *jax.tree.map(turned, design[1:]))


def times(design: Design, move: jax.Array) -> jax.Array:
    """`Design.times` in compiled code."""
    axis, terms = (0, "k...,k...") if isinstance(design, ByColumn) else (-1, "...k,...k")

    def dot(values: jax.Array, others: jax.Array) -> Any:
        if values.shape[axis] > _UNROLLED:
            return jnp.einsum(terms, values, others, precision="highest")
        # Written out, a short sum fuses with what follows it.
        return sum(map(jnp.multiply, *(jnp.unstack(x, axis=axis) for x in (values, others))))

    read = look_up(move, design.index.astype("int32"))
    found = dot(design.value, jnp.expand_dims(read, 2 + axis))
    if design.dense is None:
        return found
    return found + dot(design.dense, look_up(move, design.columns))


class Mover(Part):
    """From a free position to δ, the move of the prefix from its value `at` the anchor.

    Dense columns may be nearly collinear, and float32 would then lose a quadratic in them. So
    their entries of δ are whitened, by `root`, which is 0 outside the columns that `pick` marks.
    """

    prefix: Hoisted
    at: Any
    pick: Any = None
    root: Any = None

    def __call__(self, free: jax.Array) -> jax.Array:
        move = self.prefix(free) - self.at
        if self.pick is None:
            return move
        others = jnp.where(self.pick.any(axis=0), 0, move)
        return others + product(product(self.root, move), self.pick)


def whitened(
    prefix: Hoisted, at: np.ndarray, design: Design, moves: np.ndarray
) -> tuple[Mover, Design, np.ndarray]:
    """A `Mover`, and a design and some moves of the prefix in its terms."""
    columns, dtype = design.columns, design.value.dtype
    if not len(columns):
        return Mover(prefix, at), design, moves
    flat = (design.dense[span].reshape(-1, len(columns)).astype(float) for span in design.spans())
    gram = sum((part.T @ part for part in flat), np.zeros((len(columns),) * 2))
    root = square_root(gram / len(design.dense)).astype(dtype)
    inverse, dense = np.linalg.inv(root.astype(float)), np.empty_like(design.dense)
    for span in design.spans():
        dense[span] = np.tensordot(design.dense[span], inverse, 1)
    moves, pick = moves.copy(), (columns[:, None] == np.arange(len(at))).astype(dtype)
    moves[:, columns] = moves[:, columns] @ root.T
    return Mover(prefix, at, pick, root @ pick), design._replace(dense=dense), moves


def square_root(gram: np.ndarray) -> np.ndarray:
    """An invertible R with RᵀR just above a Gram matrix."""
    unit = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / unit / unit[:, None])
    return (vectors * np.sqrt(np.maximum(values, 1e-10))).T * unit
