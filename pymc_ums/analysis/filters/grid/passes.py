"""Forward and backward recursions on a grid that differs from state to state.

The nodes of all states lie end to end: state t has ``first[t]:first[t + 1]``, a multiple of
`BLOCK`. Everything is a log, since an outlier makes use of densities far below 1e-308.
"""

import math

import numpy as np

from pymc_ums.core.gaussian.algebra import START, Marks
from pymc_ums.core.numerics.jit import Array, Index, kernel, reduction
from pymc_ums.core.numerics.simd import exp, log

BLOCK = 8
FLOOR = -1e30
"""Stands for the log of 0, and keeps differences finite."""
# The columns of ``links``. From node i of state t - 1 to node j of state t, the log probability
# is CONSTANT - (TO + j TO_STEP - FROM - i FROM_STEP)^2 / 2.
TO, TO_STEP, FROM, FROM_STEP, CONSTANT = range(5)
_NEGLIGIBLE = 25.0  # a term this far below the largest is left out of a sum
_HEADROOM = 600.0  # how much of the exponent's range of 708 a polynomial may use
_MOST_DENSE = 160
# As NumPy scalars, since Numba compiles a function again for each literal argument.
_AHEAD, _BACK, _NONE = np.True_, np.False_, np.intp(0)


@reduction
def log_sum(w: Array) -> float:
    """``log(sum(exp(w)))``."""
    top = -np.inf
    for i in range(w.size):
        top = w[i] if w[i] > top else top
    total = 0.0
    for i in range(w.size):
        total += exp(w[i] - top)
    return top + math.log(total)


@kernel
def _dense(w: Array, gap: float, dw: float, step: float, out: Array, work: Array) -> None:
    """`_convolve` as a polynomial in ``exp(u dw)``: a multiply-add for each pair, and no exp."""
    half = 0.5 * (out.size - 1) * step
    start = -gap - half  # the first source, from the middle target
    c, ratio = work[0], work[1]
    top = -np.inf
    for i in range(w.size):
        c[i] = w[i] - 0.5 * (start + i * dw) ** 2
        top = c[i] if c[i] > top else top
    for i in range(w.size):
        c[i] = exp(max(c[i] - top, -700.0))  # subnormal numbers are slow
    for j in range(out.size):
        ratio[j] = exp((j * step - half) * dw)
        out[j] = 0.0
    for i in range(w.size - BLOCK, -1, -BLOCK):
        c0, c1, c2, c3 = c[i], c[i + 1], c[i + 2], c[i + 3]
        c4, c5, c6, c7 = c[i + 4], c[i + 5], c[i + 6], c[i + 7]
        for j in range(out.size):
            r = ratio[j]
            upper = (((out[j] * r + c7) * r + c6) * r + c5) * r + c4
            out[j] = (((upper * r + c3) * r + c2) * r + c1) * r + c0
    for j in range(out.size):
        u = j * step - half
        out[j] = top + log(out[j]) + u * (start - 0.5 * u)


@kernel
def _ceiling(w: Array, dw: float) -> Array:
    """The least bound on ``w`` that has one peak after the Gaussian kernel is applied."""
    corners = np.empty(w.size, np.intp)
    count = 0
    for i in range(w.size):
        while count > 1:
            a, b = corners[count - 2], corners[count - 1]
            if (w[i] - w[b]) / (i - b) - (w[b] - w[a]) / (b - a) <= 0.5 * dw * dw * (i - a):
                break
            count -= 1
        corners[count] = i
        count += 1
    bound = w.copy()
    for k in range(count - 1):
        a, b = corners[k], corners[k + 1]
        for i in range(a + 1, b):
            chord = (w[a] * (b - i) + w[b] * (i - a)) / (b - a)
            bound[i] = chord - 0.5 * dw * dw * (i - a) * (b - i)
    return bound


@reduction
def _window_sum(w: Array, gap: float, dw: float, top: float) -> float:
    total = 0.0
    for i in range(w.size):
        total += exp(w[i] - 0.5 * (gap - i * dw) ** 2 - top)
    return total


@kernel
def _banded(w: Array, gap: float, dw: float, step: float, out: Array) -> None:
    """`_convolve` over the sources that matter to each target. They move little between two."""
    bound, last = _ceiling(w, dw), w.size - 1
    peak = low = high = np.argmax(w)
    for j in range(out.size):
        a = gap + j * step
        top = bound[peak] - 0.5 * (a - peak * dw) ** 2
        for move in (1, -1):
            while 0 <= peak + move <= last:
                value = bound[peak + move] - 0.5 * (a - (peak + move) * dw) ** 2
                if not value > top:
                    break
                peak, top = peak + move, value
        least = top - _NEGLIGIBLE
        low, high = min(low, peak), max(high, peak)
        while low > 0 and bound[low] - 0.5 * (a - low * dw) ** 2 > least:
            low -= 1
        while low < peak and bound[low] - 0.5 * (a - low * dw) ** 2 < least:
            low += 1
        while high < last and bound[high] - 0.5 * (a - high * dw) ** 2 > least:
            high += 1
        while high > peak and bound[high] - 0.5 * (a - high * dw) ** 2 < least:
            high -= 1
        out[j] = top + math.log(_window_sum(w[low : high + 1], a - low * dw, dw, top))


@kernel
def _convolve(w: Array, link: Array, ahead: bool, skipped: int, out: Array, work: Array) -> None:
    """Sum ``exp(w)`` against one transition, over its earlier state if ``ahead``.

    ``out`` is for the other state's nodes after the first ``skipped``.
    """
    gap, dw, step = link[TO] - link[FROM], link[FROM_STEP], link[TO_STEP]
    if not ahead:
        gap, dw, step = -gap, step, dw
    gap += skipped * step
    reach = min(2 * _HEADROOM / (abs(step * dw) * w.size + 1e-300), _MOST_DENSE)
    chunk = int(reach) // BLOCK * BLOCK
    if w.size <= _MOST_DENSE and chunk > 0:
        for j in range(0, out.size, chunk):
            _dense(w, gap + j * step, dw, step, out[j : j + chunk], work)
    else:
        _banded(w, gap, dw, step, out)
    constant = link[CONSTANT]
    for j in range(out.size):
        out[j] += constant


@kernel
def forward(first: Index, links: Array, marks: Marks, fit: Array) -> tuple[Array, Array, Array]:
    """The predicted and filtered masses, and each state's log predictive likelihood.

    ``fit`` is the log-likelihood at each node.
    """
    predicted, filtered, terms = np.empty(fit.size), np.empty(fit.size), np.empty(marks.size)
    work = np.empty((2, _MOST_DENSE))
    for t in range(marks.size):
        here = slice(first[t], first[t + 1])
        before, after, own, link = predicted[here], filtered[here], fit[here], links[t]
        if marks[t] & START:
            for j in range(before.size):
                before[j] = link[CONSTANT] - 0.5 * (link[TO] + j * link[TO_STEP]) ** 2
        else:
            _convolve(filtered[first[t - 1] : first[t]], link, _AHEAD, _NONE, before, work)
        for j in range(after.size):
            after[j] = before[j] + own[j]
        term = terms[t] = log_sum(after)
        for j in range(after.size):
            after[j] -= term
    return predicted, filtered, terms


@kernel
def backward(first: Index, links: Array, marks: Marks, fit: Array) -> Array:
    """At each node, the log-likelihood of all later observations."""
    later, work = np.zeros(fit.size), np.empty((2, _MOST_DENSE))
    for t in range(marks.size - 1, 0, -1):
        if not marks[t] & START:
            here = slice(first[t], first[t + 1])
            out = later[first[t - 1] : first[t]]
            _convolve(fit[here] + later[here], links[t], _BACK, _NONE, out, work)
    return later


@kernel
def carry(
    first: Index, links: Array, marks: Marks, seeds: Array, own: Array, sent: Array, ahead: bool
) -> Array:
    """Bound what the laws ``seeds`` of later states (earlier, if ``ahead``) imply for each state.

    ``own`` is a state's weight in the conditional law given its neighbour, and ``sent`` is the
    normaliser of that law, at the neighbour's nodes. Conditioning is linear and positive, so
    one pass with a running maximum bounds the marginals of all n laws at once.
    """
    bound, work = np.full(seeds.size, FLOOR), np.empty((2, _MOST_DENSE))
    scratch = np.empty(np.max(np.diff(first)))
    for k in range(1, marks.size):
        t = k if ahead else marks.size - k
        if marks[t] & START:
            continue
        source, target = (t - 1, t) if ahead else (t, t - 1)
        there, here = (
            slice(first[source], first[source + 1]),
            slice(first[target], first[target + 1]),
        )
        seed, known, scale = seeds[there], bound[there], sent[there]
        ratio = scratch[: seed.size]
        for j in range(seed.size):
            ratio[j] = max(seed[j], known[j]) - scale[j]
        out, weight = bound[here], own[here]
        low, high = _NONE, out.size
        if out.size > 8 * BLOCK:  # a sharp likelihood leaves most of a wide grid with no weight
            least = -2 * _NEGLIGIBLE - log_sum(ratio) - links[t, CONSTANT]
            while high - low > BLOCK and weight[low : low + BLOCK].max() < least:
                low += BLOCK
            while high - low > BLOCK and weight[high - BLOCK : high].max() < least:
                high -= BLOCK
        out, weight = out[low:high], weight[low:high]
        _convolve(ratio, links[t], ahead, low, out, work)
        for j in range(out.size):
            out[j] = min(out[j] + weight[j], 0.0)
    return bound


@kernel
def log_sums(first: Index, w: Array) -> Array:
    """`log_sum` of each stretch."""
    out = np.empty(first.size - 1)
    for t in range(out.size):
        out[t] = log_sum(w[first[t] : first[t + 1]])
    return out
