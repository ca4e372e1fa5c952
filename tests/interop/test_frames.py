"""Awkward columns of data frames give the right numbers, or are refused by name."""

import pyarrow as pa
import pytest

from pdjax.targets.data import read_data


def test_arrow_categories_keep_their_values_and_their_nulls():
    chunks = [pa.array(part).dictionary_encode() for part in ([20, 10], [30, None, 10])]
    table = pa.table({"dose": pa.chunked_array(chunks)})
    assert read_data(table.slice(0, 3))["dose"].tolist() == [20, 10, 30]
    with pytest.raises(ValueError, match=r"\['dose'\] is null at row 3"):
        read_data(table)
