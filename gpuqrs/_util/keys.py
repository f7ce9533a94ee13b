"""Build composite keys for the rows of Arrow tables, so that set operations on rows need no Python loop."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

KEY_SEPARATOR = "\x1f"  # ASCII's unit separator, which stands between the parts of a key


def composite_keys(table: pa.Table, columns: Sequence[str]) -> pa.Array:
    """Return one string for each row: its values in `columns`, joined by a separator. A null counts as ""."""
    parts = [pc.cast(table[name], pa.string()).combine_chunks() for name in columns]
    return pc.binary_join_element_wise(*parts, KEY_SEPARATOR, null_handling="replace")


def record_keys(table: pa.Table) -> pa.Array:
    """Return each row's composite key of database and record."""
    return composite_keys(table, ("database", "record"))


def is_among(values: pa.Array, value_set: pa.Array) -> np.ndarray:
    """Return a boolean mask of the `values` that occur in `value_set`."""
    return pc.is_in(values, value_set=value_set).to_numpy(zero_copy_only=False)


def index_in(values: pa.Array, value_set: pa.Array) -> np.ndarray:
    """Return the index of each value's first occurrence in `value_set`, or -1 where it does not occur."""
    return pc.index_in(values, value_set=value_set).fill_null(-1).to_numpy()


def factorize(values: pa.Array) -> np.ndarray:
    """Return an integer code for each value, numbering the distinct values in order of first appearance."""
    return values.dictionary_encode().indices.to_numpy()
