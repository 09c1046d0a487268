"""Continue arrays whose pattern leaves no doubt: an index of weeks or seasons, a matrix of lags."""

import numpy as np

FEWEST_RUNS = 3  # whole ones. No three months in a row are equally long.


def later_index(index: np.ndarray, extra: int) -> np.ndarray | None:
    """With ``extra`` more elements, if it is ``t // length`` or that modulo a period."""
    index = index.astype(np.int64)
    starts = np.flatnonzero(np.diff(index)) + 1
    if len(starts) <= FEWEST_RUNS:
        return None
    length, low = starts[1] - starts[0], index.min()
    found = index[0] + (np.arange(index.size + extra) + length - starts[0]) // length
    if np.any(np.diff(index) < 0):
        period = index.max() - low + 1
        if len(starts) + 1 < 2 * period:
            return None
        found = low + (found - low) % period
    return found if np.array_equal(found[: index.size], index) else None


def larger_toeplitz(matrix: np.ndarray, extra: int) -> np.ndarray | None:
    """With more rows and columns, if its diagonals are constant and its lags end within it."""
    rows, columns = matrix.shape[-2:]
    if min(rows, columns) < FEWEST_RUNS or np.any(matrix[..., 1:, 1:] != matrix[..., :-1, :-1]):
        return None
    edges = matrix[..., :, 0], matrix[..., 0, :]
    if not all(np.all(x[..., -1] == 0) or np.all(x == x[..., :1]) for x in edges):
        return None
    lags = np.subtract.outer(np.arange(rows + extra), np.arange(columns + extra))
    below, above = (
        edges[0][..., lags.clip(0, rows - 1)],
        edges[1][..., (-lags).clip(0, columns - 1)],
    )
    return np.where(lags >= 0, below, above)
