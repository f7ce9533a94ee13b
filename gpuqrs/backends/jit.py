"""The one way this package compiles host code."""

import warnings
from collections.abc import Callable
from typing import Any

import numba

# Contraction only: the other fast-math flags would assume away the NaNs that mark missing samples.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache beside the source or in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        warnings.warn("no writable cache folder, so every start compiles again; set NUMBA_CACHE_DIR", stacklevel=1)
        return numba.njit(**_OPTIONS)(function)


def jit_inline(function: Callable[..., Any]) -> Any:
    """A helper that is always compiled into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
