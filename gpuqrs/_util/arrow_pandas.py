"""Spare a command the import of pandas, which Arrow makes as soon as it converts any Python value.

Arrow looks for pandas once. If it finds none, it works without it until it is asked for a data frame.
"""

import contextlib
import sys
import threading

_is_hidden = threading.Event()


class _PandasRefuser:
    """Make the import of pandas fail, while this finder is first in `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> None:
        """Raise `ModuleNotFoundError` for pandas, and leave any other module to the next finder."""
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def hide_pandas() -> None:
    """Make Arrow work as if pandas were not installed, unless it is already imported.

    Only the command line may call this, since a Python caller may hand Arrow a data frame later.
    """
    if "pandas" in sys.modules:
        return
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _PandasRefuser())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)
    _is_hidden.set()


def reveal_pandas() -> None:
    """Undo `hide_pandas`, so that a user's code can pass data frames to Arrow."""
    if _is_hidden.is_set():
        import pyarrow as pa

        with contextlib.suppress(ImportError):
            pa.array([0]).to_pandas()
        _is_hidden.clear()
