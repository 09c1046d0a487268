"""The sparse factor, its solves and its adjoint, against dense algebra on random patterns."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_ums.core.gaussian import patterns, sparse


def factorised(matrix, mask, x):
    i, j = np.nonzero(np.tril(mask))
    ordered, n = patterns.analyse(len(matrix), i, j, 10**6), len(matrix)
    numbers = np.zeros(n + ordered.pattern.row.size)
    numbers[ordered.entry(i, j)] = matrix[i, j]
    sparse.factorise(ordered.pattern, numbers[:n], numbers[n:], x := x.copy(), np.empty(n))
    return ordered, numbers[:n], numbers[n:], x


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.floats(0, 0.6), st.integers(0, 2**32 - 1))
def test_against_dense_algebra(n, share, seed):
    rng = np.random.default_rng(seed)
    mask = np.tril(rng.random((n, n)) < share)
    mask = mask | mask.T | np.eye(n, dtype=bool)
    matrix, change = ((x + x.T) * mask for x in rng.normal(size=(2, n, n)))
    matrix += (0.5 - np.linalg.eigvalsh(matrix)[0]) * np.eye(n)
    x, shift = rng.normal(size=(2, n))
    ordered, diagonal, lower, solved = factorised(matrix, mask, x)
    pattern, order = ordered.pattern, np.argsort(ordered.place)
    column = np.repeat(np.arange(n), np.diff(pattern.start))
    unit = np.eye(n)
    unit[pattern.row, column] = lower
    np.testing.assert_allclose(unit * diagonal @ unit.T, matrix[np.ix_(order, order)], atol=1e-10)
    counts = np.diff(pattern.start).astype(int)
    assert ordered.operations == (counts * (counts + 1) // 2).sum()

    inverse = np.linalg.inv(unit)
    np.testing.assert_allclose(solved, inverse @ x, atol=1e-9)
    for kernel, dense in [
        (sparse.solve, inverse),
        (sparse.solve_transposed, inverse.T),
        (sparse.times_transposed, unit.T),
    ]:
        kernel(pattern, lower, y := x.copy())
        np.testing.assert_allclose(y, dense @ x, atol=1e-9)

    for back, dense in (sparse.solve_back, inverse), (sparse.solve_transposed_back, inverse.T):
        back(pattern, lower, dense @ x, d_lower := 0 * lower, d_x := shift.copy())
        np.testing.assert_allclose(d_x, dense.T @ shift, atol=1e-9)
        d_unit = -np.outer(d_x, dense @ x)
        d_unit = d_unit if dense is inverse else d_unit.T
        np.testing.assert_allclose(d_lower, d_unit[pattern.row, column], atol=1e-9)

    weights, steps = rng.normal(size=2 * n + lower.size), (1e-6, -1e-6)
    ends = [np.concatenate(factorised(matrix + h * change, mask, x + h * shift)[1:]) for h in steps]
    expected = weights @ (ends[0] - ends[1]) / 2e-6
    sparse.factorise_back(pattern, (diagonal, lower, solved), tuple(np.split(weights, [n, -n])))
    i, j = np.nonzero(np.tril(mask))
    found = weights[ordered.entry(i, j)] @ change[i, j] + weights[-n:] @ shift
    assert found == pytest.approx(expected, 1e-5, 1e-6)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.floats(0, 1), st.integers(0, 2**32 - 1))
def test_outer_products_against_dense_algebra(n, share, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(4, n)) * (rng.random((4, n)) < share)
    i, j = np.nonzero(np.tril((rows != 0).T @ (rows != 0)))
    ordered = patterns.analyse(n, i, j, 10**6)
    vectors, places = ordered.vectors(*np.nonzero(rows))
    values, numbers = np.zeros(places.size), np.zeros(n + ordered.pattern.row.size)
    values[places] = rows[rows != 0]
    sparse.add_outers(vectors, values, numbers[:n], numbers[n:])
    np.testing.assert_allclose(numbers[ordered.entry(i, j)], (rows.T @ rows)[i, j], atol=1e-12)

    weights, d_matrix = rng.normal(size=numbers.size), np.zeros((n, n))
    d_matrix[i, j] = weights[ordered.entry(i, j)]
    sparse.add_outers_back(vectors, values, d_values := values + 1, weights[:n], weights[n:])
    expected = rows @ (d_matrix + d_matrix.T)
    np.testing.assert_allclose(d_values[places], expected[rows != 0], atol=1e-12)


def test_a_shuffled_band_and_a_grid_fill_little():
    shuffle = np.random.default_rng(0).permutation(900)
    assert patterns.analyse(900, shuffle[1:], shuffle[:-1], 10**6).operations == 899
    grid = shuffle.reshape(30, 30)
    i, j = (np.append(grid[a], grid[:, a]) for a in (slice(1, None), slice(-1)))
    x, y = np.divmod(np.argsort(shuffle), 30)
    band = np.argsort(np.lexsort((x, x + y)))  # by diagonals, the narrowest that a grid has
    matrix = 5 * np.eye(900)
    matrix[band[i], band[j]] = matrix[band[j], band[i]] = -1
    counts = np.count_nonzero(np.linalg.cholesky(matrix), axis=0) - 1
    assert patterns.analyse(900, i, j, 10**6).operations < (counts * (counts + 1) // 2).sum()


def test_too_much_fill_is_counted_and_refused():
    i, j = np.random.default_rng(0).integers(5000, size=(2, 50_000))
    with pytest.raises(patterns.FillError):
        patterns.analyse(5000, i, j, 10**7)
