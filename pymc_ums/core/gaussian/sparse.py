"""Q = L D Lᵀ for a sparse Q, with its solves and their adjoints. `patterns` lays it out.

L has a unit diagonal, which is not stored. Its other entries lie column by column in ``lower``.
Indices are unsigned, which spares each access a test for a negative one. In a narrow factor each
column waits for the one before, so passes are joined where they can be: the second is nearly free.
"""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, in_place, reduction_in_place

U = np.uint64
ONE = U(1)
LEAST_PIVOT = 1e-14
"""Of its entry of Q. Rounding leaves nothing of a smaller one, so it is raised to this."""


class Pattern(NamedTuple):
    """Where L has entries, and where the products of each pair in a column go."""

    start: Array  # of each column's entries, and their end
    row: Array  # of each entry
    run: Array
    """For each entry, where its products with the later ones of its column go: from this entry
    on, if those lie in a row; and else to the entries that ``targets`` lists from ``~run`` on."""
    targets: Array


@in_place
def add_outers(vectors: Pattern, values: Array, diagonal: Array, lower: Array) -> None:
    """Add v vᵀ to Q, for each of some sparse vectors that are laid out as columns."""
    start, row, run, targets = vectors
    for j in range(start.size - 1):
        end = U(start[j + 1])
        for a in range(U(start[j]), end):
            own, later = values[a], a + ONE
            diagonal[row[a]] += own * own
            if run[a] >= 0:
                first = U(run[a])
                for b in range(end - later):
                    lower[first + b] += own * values[later + b]
            else:
                first = U(~run[a])
                for b in range(end - later):
                    lower[targets[first + b]] += own * values[later + b]


@reduction_in_place
def add_outers_back(
    vectors: Pattern, values: Array, d_values: Array, d_diagonal: Array, d_lower: Array
) -> None:
    """From a gradient in Q, write that in the vectors."""
    start, row, run, targets = vectors
    d_values[:] = 0.0
    for j in range(start.size - 1):
        end = U(start[j + 1])
        for a in range(U(start[j]), end):
            own, later, total = values[a], a + ONE, 2 * values[a] * d_diagonal[row[a]]
            if run[a] >= 0:
                first = U(run[a])
                for b in range(end - later):
                    total += values[later + b] * d_lower[first + b]
                    d_values[later + b] += own * d_lower[first + b]
            else:
                first = U(~run[a])
                for b in range(end - later):
                    total += values[later + b] * d_lower[targets[first + b]]
                    d_values[later + b] += own * d_lower[targets[first + b]]
            d_values[a] += total


@in_place
def factorise(pattern: Pattern, diagonal: Array, lower: Array, x: Array, least: Array) -> None:
    """Overwrite Q with D and L, and x with L⁻¹x. ``least`` is scratch space."""
    start, row, run, targets = pattern
    for j in range(U(diagonal.size)):
        least[j] = LEAST_PIVOT * abs(diagonal[j]) + 1e-300
    for j in range(U(diagonal.size)):
        if diagonal[j] < least[j]:
            diagonal[j] = least[j]
        inverse, end, solved = 1 / diagonal[j], U(start[j + ONE]), x[j]
        for a in range(U(start[j]), end):
            own, later = lower[a] * inverse, a + ONE
            diagonal[row[a]] -= own * lower[a]
            x[row[a]] -= own * solved
            lower[a] = own
            if run[a] >= 0:
                first = U(run[a])
                for b in range(end - later):
                    lower[first + b] -= own * lower[later + b]
            else:
                first = U(~run[a])
                for b in range(end - later):
                    lower[targets[first + b]] -= own * lower[later + b]


@reduction_in_place
def factorise_back(
    pattern: Pattern, results: tuple[Array, Array, Array], gradient: tuple[Array, Array, Array]
) -> None:
    """Overwrite a gradient in the three results of `factorise` with that in its arguments."""
    start, row, run, targets = pattern
    (diagonal, lower, x), (d_diagonal, d_lower, d_x) = results, gradient
    for k in range(U(diagonal.size)):
        j = U(diagonal.size) - ONE - k
        pivot, end, d_pivot = diagonal[j], U(start[j + ONE]), d_diagonal[j]
        inverse, solved, d_solved = 1 / pivot, x[j], d_x[j]
        for a in range(U(start[j]), end):
            own, later, total = lower[a], a + ONE, 0.0
            unscaled = pivot * own
            if run[a] >= 0:
                first = U(run[a])
                for b in range(end - later):
                    total += lower[later + b] * d_lower[first + b]
                for b in range(end - later):
                    d_lower[later + b] -= unscaled * d_lower[first + b]
            else:
                first = U(~run[a])
                for b in range(end - later):
                    target = d_lower[targets[first + b]]
                    total += lower[later + b] * target
                    d_lower[later + b] -= unscaled * target
            square, d_later = own * d_diagonal[row[a]], d_x[row[a]]
            d_lower[a] = (d_lower[a] - d_later * solved) * inverse - 2 * square - total
            d_pivot -= own * (square + total + d_lower[a])
            d_solved -= own * d_later
        d_diagonal[j], d_x[j] = d_pivot, d_solved


@in_place
def solve(pattern: Pattern, lower: Array, x: Array) -> None:
    """Overwrite x with L⁻¹x."""
    start, row = pattern.start, pattern.row
    for j in range(U(x.size)):
        own = x[j]
        for a in range(U(start[j]), U(start[j + ONE])):
            x[row[a]] -= lower[a] * own


@in_place
def solve_transposed(pattern: Pattern, lower: Array, x: Array) -> None:
    """Overwrite x with L⁻ᵀx."""
    start, row = pattern.start, pattern.row
    for k in range(U(x.size)):
        j = U(x.size) - ONE - k
        own = x[j]
        for a in range(U(start[j]), U(start[j + ONE])):
            own -= lower[a] * x[row[a]]
        x[j] = own


@in_place
def times_transposed(pattern: Pattern, lower: Array, x: Array) -> None:
    """Overwrite x with Lᵀx."""
    start, row = pattern.start, pattern.row
    for j in range(U(x.size)):
        for a in range(U(start[j]), U(start[j + ONE])):
            x[j] += lower[a] * x[row[a]]


@in_place
def solve_back(pattern: Pattern, lower: Array, x: Array, d_lower: Array, d_x: Array) -> None:
    """For a result x of `solve`, carry its gradient back, and add to the gradient in L."""
    start, row = pattern.start, pattern.row
    for k in range(U(x.size)):
        j = U(x.size) - ONE - k
        own, d_own = x[j], d_x[j]
        for a in range(U(start[j]), U(start[j + ONE])):
            d_own -= lower[a] * d_x[row[a]]
            d_lower[a] -= d_x[row[a]] * own
        d_x[j] = d_own


@in_place
def solve_transposed_back(
    pattern: Pattern, lower: Array, x: Array, d_lower: Array, d_x: Array
) -> None:
    """The same for `solve_transposed`, but it overwrites the gradient in L."""
    start, row = pattern.start, pattern.row
    for j in range(U(x.size)):
        d_own = d_x[j]
        for a in range(U(start[j]), U(start[j + ONE])):
            d_x[row[a]] -= lower[a] * d_own
            d_lower[a] = -x[row[a]] * d_own
