import jax
import numpy as np

from pdjax.core.lanes import packing, take


def test_packed_lanes_come_back_whole():
    numbers = np.arange(30, dtype=np.float32).reshape(5, 2, 3)
    tree = {"a": numbers, "b": np.arange(5) > 2, "c": -numbers[:, 0, 1], "d": numbers[:, :0]}
    pack, unpack = packing(tree)
    assert [matrix.shape for matrix in pack(tree)] == [(5, 7), (5, 1)]
    found, wanted = unpack(take(pack(tree), np.array([4, 1]))), take(tree, [4, 1])
    jax.tree.map(lambda *both: np.testing.assert_array_equal(*both, strict=True), found, wanted)
