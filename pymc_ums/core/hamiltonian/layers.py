"""Whiten some states by a Gaussian approximation, given everything outside them.

With a precision L D Lᵀ + C Cᵀ and a linear term g, the states are

    x = L⁻ᵀ D^(-1/2) S (Sᵀ D^(-1/2) L⁻¹ g + u).

The few columns of C, the *ties*, are squares that see many states, such as a soft sum to zero. In
the factor they would fill it. Each instead shrinks one direction, and S is their product.

All the numbers of the approximation are linear in a *tape*: a 1, the *pool* that the model
computes from the outside variables, and products of those.
"""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.gaussian import sparse
from pymc_ums.core.gaussian.sparse import ONE, Pattern, U
from pymc_ums.core.hamiltonian.calls import call
from pymc_ums.core.numerics.jit import Array, helper, in_place, reduction_in_place


class Numbers(NamedTuple):
    """One array, and views of its parts."""

    flat: Array
    diagonal: Array  # of Q, and then D
    lower: Array  # of Q, and then of L
    long: Array  # the long rows, whose outer products are added to Q
    sides: Array  # the ties and g, and then L⁻¹ times each


class Recipe(NamedTuple):
    """From the pool to the flat numbers."""

    left: Array  # of each product on the tape, its two factors
    right: Array
    base: Array  # the part of the numbers that is constant
    number: Array  # of each other part,
    source: Array  # its place on the tape,
    scale: Array  # and its multiplier
    runs: Array  # the parts begin with long runs of one source each: where those begin and end


class Layer(NamedTuple):
    """One approximation, and room to work it out. With no states it stands for none."""

    states: Array  # their places in the workspace, in the factor's order
    pool: int  # the address of the function that computes it (0 if the layer stays prepared),
    pull: int  # and of the one that carries its gradient back,
    seeds: int  # from this place in the workspace,
    parents: Array  # to these
    pattern: Pattern
    long: Pattern  # of the long rows
    recipe: Recipe
    tape: Array  # (2, length): values, and the gradient in them
    numbers: tuple[Numbers, Numbers]  # likewise
    sides: Array  # (2, ties + 1, states): the ties and g, once whitened; likewise
    scratch: Array  # (3, states or more): D^(-1/2), x before the last solve, and x


@in_place
def prepare(layer: Layer, workspace: Array) -> float:
    """Factorise the approximation. Return the log determinant of `colour`, or NaN."""
    n, (left, right, base, number, source, scale, runs) = layer.states.size, layer.recipe
    tape, sides, root = layer.tape[0], layer.sides[0], layer.scratch[0]
    numbers, diagonal, lower, long, unscaled = layer.numbers[0]
    if layer.pool and not call(layer.pool, workspace, tape[1:]):
        return np.nan
    products = tape[tape.size - left.size :]
    for k in range(U(left.size)):
        products[k] = tape[left[k]] * tape[right[k]]
    for k in range(U(base.size)):
        numbers[k] = base[k]
    for r in range(runs.size - 1):
        shared = tape[source[runs[r]]]
        for k in range(U(runs[r]), U(runs[r + 1])):
            numbers[number[k]] += scale[k] * shared
    for k in range(U(runs[-1]), U(scale.size)):
        numbers[number[k]] += scale[k] * tape[source[k]]

    sparse.add_outers(layer.long, long, diagonal, lower)
    sparse.factorise(layer.pattern, diagonal, lower, unscaled[-1], root)
    for j in range(U(n)):
        root[j] = 1 / np.sqrt(diagonal[j])
    for r in range(len(sides)):
        solved, side = unscaled[r], sides[r]
        if r < len(sides) - 1:
            sparse.solve(layer.pattern, lower, solved)
        for j in range(U(n)):
            side[j] = root[j] * solved[j]
    log_determinant = _log_product(root[:n])
    for r in range(len(sides) - 1):
        log_determinant -= 0.5 * np.log1p(dot(sides[r], sides[r]))
        for later in range(r + 1, len(sides)):
            _shrink(sides[r], sides[later])
    return log_determinant


@in_place
def colour(layer: Layer, u: Array, workspace: Array) -> None:
    """Write the states of these innovations, after `prepare`."""
    n, sides = layer.states.size, layer.sides[0]
    root, y, x, mean = layer.scratch[0], layer.scratch[1][:n], layer.scratch[2][:n], sides[-1]
    for j in range(U(n)):
        y[j] = mean[j] + u[j]
    for r in range(len(sides) - 2, -1, -1):
        _shrink(sides[r], y)
    for j in range(U(n)):
        x[j] = root[j] * y[j]
    sparse.solve_transposed(layer.pattern, layer.numbers[0].lower, x)
    for j in range(U(n)):
        workspace[layer.states[j]] = x[j]


@in_place
def whiten(layer: Layer, u: Array, workspace: Array) -> None:
    """The inverse of `colour`."""
    n, sides, root = layer.states.size, layer.sides[0], layer.scratch[0]
    for j in range(U(n)):
        u[j] = workspace[layer.states[j]]
    sparse.times_transposed(layer.pattern, layer.numbers[0].lower, u)
    for j in range(U(n)):
        u[j] /= root[j]
    for r in range(len(sides) - 1):
        _stretch(sides[r], u)
    for j in range(U(n)):
        u[j] -= sides[-1, j]


@in_place
def pull_back(layer: Layer, workspace: Array, gradient: Array, d_u: Array) -> bool:
    """After `colour`, carry the gradient in the states to the innovations and to the parents.

    The log determinant's gradient joins it. If there are parents, this undoes `prepare`.
    """
    n, pattern, sides, d_sides = layer.states.size, layer.pattern, layer.sides[0], layer.sides[1]
    root, y, x = layer.scratch[0], layer.scratch[1][:n], layer.scratch[2][:n]
    _, diagonal, lower, long, unscaled = layer.numbers[0]
    _, d_diagonal, d_lower, d_long, d_unscaled = layer.numbers[1]
    for j in range(U(n)):
        d_u[j] = gradient[layer.states[j]]
    if layer.pull:
        sparse.solve_transposed_back(pattern, lower, x, d_lower, d_u)
    else:
        sparse.solve(pattern, lower, d_u)
    for j in range(U(n)):
        d_diagonal[j] = d_u[j] * y[j]  # for now, the gradient in the root
        d_u[j] *= root[j]

    ties = len(sides) - 1
    for r in range(ties):
        d_sides[r, :] = 0.0
        _shrink_back(sides[r], d_sides[r], y, d_u)
    if not layer.pull:
        return True
    for j in range(U(n)):
        d_sides[ties, j] = d_u[j]
    for r in range(ties - 1, -1, -1):
        for later in range(r + 1, ties + 1):
            _shrink_back(sides[r], d_sides[r], sides[later], d_sides[later])
        _add(d_sides[r], -1 / (1 + dot(sides[r], sides[r])), sides[r])
    for r in range(ties + 1):
        solved, d_solved, d_side = unscaled[r], d_unscaled[r], d_sides[r]
        for j in range(U(n)):
            d_diagonal[j] += d_side[j] * solved[j]
            d_solved[j] = d_side[j] * root[j]
        if r < ties:
            sparse.solve_back(pattern, lower, solved, d_lower, d_solved)
    for j in range(U(n)):
        d_diagonal[j] = -0.5 * root[j] ** 2 * (root[j] * d_diagonal[j] + 1)
    results, slopes = (diagonal, lower, unscaled[ties]), (d_diagonal, d_lower, d_unscaled[ties])
    sparse.factorise_back(pattern, results, slopes)
    sparse.add_outers_back(layer.long, long, d_long, d_diagonal, d_lower)
    return _to_parents(layer, workspace, gradient)


@helper
def _to_parents(layer: Layer, workspace: Array, gradient: Array) -> bool:
    left, right, _, number, source, scale, runs = layer.recipe
    tape, d_tape, out = layer.tape[0], layer.tape[1], layer.scratch[2]
    d_numbers = layer.numbers[1].flat
    d_tape[:] = 0.0
    for r in range(runs.size - 1):
        run = slice(runs[r], runs[r + 1])
        d_tape[source[runs[r]]] = _gathered_dot(scale[run], d_numbers, number[run])
    for e in range(U(runs[-1]), U(scale.size)):
        d_tape[source[e]] += scale[e] * d_numbers[number[e]]
    first = U(tape.size - left.size)
    for back in range(U(left.size)):
        k = U(left.size) - ONE - back
        d_tape[left[k]] += d_tape[first + k] * tape[right[k]]
        d_tape[right[k]] += d_tape[first + k] * tape[left[k]]
    for j in range(first - ONE):
        workspace[U(layer.seeds) + j] = d_tape[j + ONE]
    if not call(layer.pull, workspace, out):
        return False
    for j in range(U(layer.parents.size)):
        gradient[layer.parents[j]] += out[j]
    return True


@helper
def _log_product(x: Array) -> float:
    """A log for each element would cost as much as a narrow band's factorisation."""
    total, product = 0.0, 1.0
    for j in range(U(x.size)):
        product *= x[j]
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@reduction_in_place
def dot(a: Array, b: Array) -> float:
    """Over the elements of ``a``."""
    total = 0.0
    for j in range(U(a.size)):
        total += a[j] * b[j]
    return total


@helper
def _gathered_dot(a: Array, b: Array, index: Array) -> float:
    """Of a and ``b[index]``, in four sums that do not wait for each other."""
    first = second = third = fourth = 0.0
    whole = U(a.size - a.size % 4)
    for j in range(U(0), whole, U(4)):
        first += a[j] * b[index[j]]
        second += a[j + U(1)] * b[index[j + U(1)]]
        third += a[j + U(2)] * b[index[j + U(2)]]
        fourth += a[j + U(3)] * b[index[j + U(3)]]
    for j in range(whole, U(a.size)):
        first += a[j] * b[index[j]]
    return first + second + third + fourth


@helper
def _add(to: Array, times: float, x: Array) -> None:
    for j in range(U(x.size)):
        to[j] += times * x[j]


@helper
def _shrink(tie: Array, x: Array) -> None:
    """Multiply x by (I + tie tieᵀ)^(-1/2)."""
    r = np.sqrt(1 + dot(tie, tie))
    _add(x, -dot(tie, x) / (r * (1 + r)), tie)


@helper
def _stretch(tie: Array, x: Array) -> None:
    """The inverse of `_shrink`."""
    _add(x, dot(tie, x) / (1 + np.sqrt(1 + dot(tie, tie))), tie)


@helper
def _shrink_back(tie: Array, d_tie: Array, x: Array, d_x: Array) -> None:
    """Undo `_shrink` on x and on its gradient, and add to the gradient in the tie."""
    _stretch(tie, x)
    r = np.sqrt(1 + dot(tie, tie))
    share, along, d_along = 1 / (r * (1 + r)), dot(tie, x), dot(tie, d_x)
    _add(d_tie, -share * d_along, x)
    _add(d_tie, -share * along, d_x)
    _add(d_tie, (1 + 2 * r) * share**2 / r * along * d_along, tie)
    _add(d_x, -share * d_along, tie)
