"""Composite keys of Arrow tables, so that set operations on rows need no Python loop."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SEPARATOR = "\x1f"


def keys(table: pa.Table, columns: Sequence[str]) -> pa.Array:
    parts = [pc.cast(table[name], pa.string()).combine_chunks() for name in columns]
    return pc.binary_join_element_wise(*parts, SEPARATOR, null_handling="replace")


def record_keys(table: pa.Table) -> pa.Array:
    return keys(table, ("database", "record"))


def among(values: pa.Array, others: pa.Array) -> np.ndarray:
    return pc.is_in(values, value_set=others).to_numpy(zero_copy_only=False)


def places(values: pa.Array, others: pa.Array) -> np.ndarray:
    """Where each value first stands in `others`, or -1."""
    return pc.index_in(values, value_set=others).fill_null(-1).to_numpy()


def numbered(values: pa.Array) -> np.ndarray:
    """Equal values get equal numbers, in order of first appearance."""
    return values.dictionary_encode().indices.to_numpy()
