"""Matrices for compiled code, and the well-scaled moves of the prefix that they act on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from pdjax.core.parts import Part, static
from pdjax.geometry.preconditioner import product
from pdjax.surrogate.design import Design
from pdjax.tracing.hoist import Hoisted

_WIDTH = 8  # entries of a row that are added up before they are scattered
_UNROLLED = 12
_SMALL = 2**16  # entries, up to which a dense matrix is the faster whatever it holds


class Matrix(Part):
    """A dense matrix, or a sparse one whose rows are cut into blocks of one length.

    Attributes:
        value, index: for a sparse one, the blocks' entries and columns, (length, blocks).
        row: the row of each block.
    """

    value: Any
    index: Any = None
    row: Any = None
    height: int = static(default=0)

    @classmethod
    def of(cls, matrix: Any, dtype: Any) -> "Matrix":
        """From one of SciPy's."""
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        if matrix.shape[0] * matrix.shape[1] <= max(_SMALL, 8 * matrix.nnz):
            return cls(matrix.toarray().astype(dtype))
        lengths = np.diff(matrix.indptr)
        blocks = -(-lengths // _WIDTH)
        firsts = _WIDTH * (np.cumsum(blocks) - blocks) - matrix.indptr[:-1]
        block, place = np.divmod(np.arange(matrix.nnz) + np.repeat(firsts, lengths), _WIDTH)
        value, index = (np.zeros((_WIDTH, blocks.sum()), kind) for kind in (dtype, np.int32))
        value[place, block], index[place, block] = matrix.data, matrix.indices
        row = np.repeat(np.arange(len(blocks), dtype=np.int32), blocks)
        return cls(value, index, row, len(blocks))

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        if self.index is None:
            return product(self.value, vector)
        sums = sum(self.value[k] * look_up(vector, self.index[k]) for k in range(_WIDTH))
        return jax.ops.segment_sum(sums, self.row, self.height, True, mode="promise_in_bounds")


def look_up(array: Any, index: Any) -> jax.Array:
    """`array[index]`, with no check of indices that were made to fit."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _dot(values: jax.Array, others: jax.Array) -> jax.Array:
    """Σ along the last axis. Written out, a short one fuses with what follows it."""
    if values.shape[-1] > _UNROLLED:
        return jnp.einsum("...k,...k", values, others, precision="highest")
    return sum(values[..., k] * others[..., k] for k in range(values.shape[-1]))  # type: ignore[return-value]


def times(design: Design, move: jax.Array) -> jax.Array:
    """`Design.times` in compiled code."""
    found = _dot(design.value, look_up(move, design.index)[:, None])
    if design.dense is None:
        return found
    return found + _dot(design.dense, look_up(move, design.columns))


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
