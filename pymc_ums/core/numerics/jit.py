"""How our loops are compiled, and the types of their arguments."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.extending import overload
from numpy.typing import NDArray

Array = NDArray[Any]
"""Of float64. NumPy's stubs lose that type too often, and differently in each release."""
Column = Array | float
"""One value per element, or one value for all."""
Index = NDArray[np.intp]


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, with a cache on disk if there is a folder to write it to."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no such folder, so each process compiles for itself
            return numba.njit(**options)(function)

    return decorate


# Fused multiply-adds only: the rest of fastmath would assume away the NaN that rejects a move.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
kernel = cached(**OPTIONS)
inline = numba.njit(**OPTIONS, forceinline=True)
# A sum vectorises only if its terms may be reordered.
reduction = cached(error_model="numpy", fastmath={"contract", "reassoc"})


def at(column: Any, j: Any) -> Any:
    """Element ``j`` of an array; a scalar stands for every element, and None for ``j`` itself."""
    return j if column is None else column[j] if np.ndim(column) else column


@overload(at, strict=False)
def _at(column: Any, j: Any) -> Any:
    # Resolved at compile time, so a scalar column costs nothing in the loop.
    if isinstance(column, types.Array):
        return lambda column, j: column[j]
    if isinstance(column, type(types.none)):
        return lambda column, j: j
    return lambda column, j: column
