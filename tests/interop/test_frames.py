"""Awkward columns of data frames give the right numbers, or are refused by name."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from pdjax.targets.data import read_data

TABLES = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])


def test_arrow_categories_keep_their_values_and_their_nulls():
    chunks = [pa.array(part).dictionary_encode() for part in ([20, 10], [30, None, 10])]
    table = pa.table({"dose": pa.chunked_array(chunks)})
    assert read_data(table.slice(0, 3))["dose"].tolist() == [20, 10, 30]
    for data in table, {"x": table}:
        with pytest.raises(ValueError, match=r"\['dose'\] is null at row 3"):
            read_data(data)


@TABLES
def test_a_table_inside_the_data_is_a_matrix(table):
    columns = {"size": [1.5, 2.5, 3.5], "flag": [True, False, True]}
    assert read_data({"x": table(columns)})["x"].tolist() == [[1.5, 1], [2.5, 0], [3.5, 1]]
    with pytest.raises(ValueError, match=r"data\['x'\]\['day'\]"):
        read_data({"x": table(columns | {"day": [datetime.date(2020, 1, 1)] * 3})})


@TABLES
def test_decimals_and_any_column_name_are_read(table):
    data = read_data(table({"column_names": [Decimal("1.25"), Decimal("2.50")]}))
    assert data["column_names"].tolist() == [1.25, 2.5]


def test_a_matrix_of_objects_is_read_and_a_sparse_one_is_refused():
    assert read_data(np.array([[1.5, True]], object)).tolist() == [[1.5, 1]]
    with pytest.raises(TypeError, match="toarray"):
        read_data({"x": sparse.eye_array(3)})
