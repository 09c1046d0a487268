"""A Kalman filter on pseudo-data, which carries weighted particles along.

The filter holds the joint law of a window of recent states. Each update moves the particles by the
affine map that takes the old Gaussian law to the new one. So a particle's weight is only the ratio
of the true densities to the pseudo-data, however much the observations say, and slow states such
as a season keep their spread. That ratio is computed afresh for every observation in the window,
since its predictors move too.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from pymc_ums.analysis.filters.particles.chain import Chain
from pymc_ums.analysis.filters.particles.problem import Problem, Pseudo
from pymc_ums.analysis.filters.particles.weights import add_rows, noise, normalise, systematic
from pymc_ums.core.numerics.jit import Array, Index, kernel

DEFENCE = 0.1
"""The share of ancestors that are picked evenly: a later move may raise a weight that is low."""


class Cloud:
    """The law of the states from `origin` to `end`, given the rows of each term before `taken`."""

    def __init__(
        self, problem: Problem, prior: Chain, pseudo: Sequence[Pseudo], particles: int
    ) -> None:
        self.problem, self.prior, self.pseudo = problem, prior, list(pseudo)
        self.origin = self.end = 0
        self.states = np.zeros((0, particles))
        self.mean, self.covariance = np.zeros(0), np.zeros((0, 0))  # these three have spare room
        self.taken, self.retired = [0] * len(pseudo), [0] * len(pseudo)
        self.left_out = -1, -1
        self._log_gaussian = 0.0  # the log density of the pseudo-data
        self._fixed, self._moving = np.zeros((2, particles))  # the two parts of the log weights
        self.shares, self._log_mean, self.effective = normalise(self._fixed)

    @property
    def log_density(self) -> float:
        """Of the observations that were taken, as of the last `weigh`."""
        return self._log_gaussian + self._log_mean

    def extend(self, end: int, rng: np.random.Generator) -> None:
        """Draw the states up to ``end`` from the prior."""
        if end - self.origin > self.mean.size:
            self._move(self.origin, end - self.origin + 16)
        window = self.states[: end - self.origin]
        window[self.end - self.origin :] = noise(rng, end - self.end, window.shape[1])
        self.prior.fill(window, self.origin, self.end)
        _predict(*self.prior, self.mean, self.covariance, self.origin, self.end, end)
        self.end = end

    def take(self, k: int) -> None:
        """The next row of term ``k``."""
        self._update(self.pseudo[k], self.taken[k], 1)
        self.taken[k] += 1

    def without(self, k: int, row: int) -> "Cloud":
        """A copy that has not seen one row. It is yet to be weighed."""
        other = copy.copy(self)
        other._move(self.origin, self.end - self.origin)
        other._update(self.pseudo[k], row, -1)
        other.left_out, other.pseudo = (k, row), list(self.pseudo)
        return other

    def rows(self, k: int) -> Index:
        """Those of term ``k`` that count."""
        rows = np.arange(self.taken[k])
        return rows[rows != self.left_out[1]] if k == self.left_out[0] else rows

    def exchange(self, pseudo: Sequence[Pseudo]) -> None:
        """Use other pseudo-data, given for all `rows`, for those that have not retired."""
        for k, new in enumerate(pseudo):
            rows, old = self.rows(k), self.pseudo[k]
            source = np.flatnonzero(rows >= self.retired[k])
            self.pseudo[k] = old.replaced(rows[source], new, source)
            for row in rows[source]:
                self._update(self.pseudo[k], row, 1)
                self._update(old, row, -1)

    def weigh(self) -> None:
        """Bring `shares`, `effective` and `log_density` up to date."""
        self._moving = np.zeros(self._fixed.size)
        for k, ends in enumerate(zip(self.retired, self.taken, strict=True)):
            self._add(self._moving, k, *ends)
        self.shares, self._log_mean, self.effective = normalise(self._fixed + self._moving)

    def resample(self, rng: np.random.Generator) -> None:
        """After `weigh`."""
        chances = (1 - DEFENCE) * self.shares + DEFENCE / self.shares.size
        picked = systematic(rng, chances)
        self.states, self._moving = self.states.take(picked, axis=1), self._moving[picked]
        self._fixed = (self._fixed - np.log(chances))[picked]
        self.shares, log_mean, self.effective = normalise(self._fixed + self._moving)
        self._fixed += self._log_mean - log_mean

    def unaffected(self, firsts: Sequence[int], start: int, correlation: float) -> list[int]:
        """For each term, the end of the run of rows from ``firsts`` that the states cannot move.

        Those are the states from ``start`` on, which is a band's width from `end` or more. A row's
        predictors have a multiple correlation with them of less than ``correlation``.
        """
        size, first = self.end - self.origin, start - self.origin
        front = slice(first, min(first + self.problem.width + 1, size))
        own = self.covariance[front, front]
        root = np.linalg.cholesky(own + 1e-9 * np.diag(own.diagonal()))
        loadings = np.ascontiguousarray(np.linalg.solve(root, self.covariance[front, :size]).T)
        ends = []
        for pseudo, begin, end in zip(self.pseudo, firsts, self.taken, strict=True):
            forms = pseudo.forms.take(slice(begin, end))
            total = np.einsum("raa->r", forms.covariance(self.covariance, self.origin))
            shared = forms._replace(offset=0 * forms.offset).at(loadings, self.origin)
            moves = np.einsum("arp,arp->r", shared, shared) > correlation**2 * total
            ends.append(begin + int(np.append(moves | (forms.last >= start), True).argmax()))
        return ends

    def retire(self, ends: Sequence[int], start: int) -> None:
        """Freeze the weights of the rows before ``ends``. Drop unused states before ``start``."""
        for k, end in enumerate(ends):
            self._add(self._fixed, k, self.retired[k], end)
        self.retired = list(ends)
        origin = max(min(start, self.first_state(ends)), self.origin)
        if origin > self.origin:
            self._move(origin, self.end - origin + 16)

    def first_state(self, firsts: Sequence[int]) -> int:
        """None before it is seen by a row that was taken, from ``firsts`` on."""
        spans = zip(self.pseudo, firsts, self.taken, strict=True)
        last = min(int(x.forms.last[a:b].min(initial=self.end)) for x, a, b in spans)
        return max(last - self.problem.width, 0)

    def _add(self, total: Array, k: int, first: int, end: int) -> None:
        if end > first:
            where = self.states, self.origin, slice(first, end)
            exact, pseudo = self.problem.terms[k].at(*where), self.pseudo[k].log_density(*where)
            if k == self.left_out[0]:
                pseudo[self.left_out[1] - first] = exact[self.left_out[1] - first] = 0.0
            add_rows(total, exact, pseudo)

    def _update(self, pseudo: Pseudo, row: int, sign: int) -> None:
        window = self.mean, self.covariance, self.states, self.origin, self.end
        self._log_gaussian += _update(*window, *pseudo.forms, *pseudo[1:], row, sign)

    def _move(self, origin: int, room: int) -> None:
        """Into new arrays."""
        kept, size = slice(origin - self.origin, self.end - self.origin), self.end - origin
        old = self.mean[kept], self.covariance[kept, kept], self.states[kept]
        self.mean, self.covariance = np.zeros(room), np.zeros((room, room))
        self.states, self.origin = np.empty((room, self.states.shape[1])), origin
        self.mean[:size], self.covariance[:size, :size], self.states[:size] = old


@kernel
def _predict(
    root: Array, shift: Array, mean: Array, covariance: Array, origin: int, first: int, end: int
) -> None:
    width = root.shape[1] - 1
    for state in range(first, end):
        i, sd = state - origin, 1.0 / root[state, width]
        mean[i], covariance[i, :i], variance = shift[state] * sd, 0.0, sd * sd
        for j in range(width):
            weight = root[state, j] * sd
            if weight != 0.0:
                mean[i] -= weight * mean[i - width + j]
                for s in range(i):
                    covariance[i, s] -= weight * covariance[i - width + j, s]
        for j in range(max(width - i, 0), width):
            variance -= root[state, j] * sd * covariance[i, i - width + j]
        for s in range(i):
            covariance[s, i] = covariance[i, s]
        covariance[i, i] = variance


@kernel
def _update(
    mean: Array,
    covariance: Array,
    states: Array,
    origin: int,
    end: int,
    offset: Array,
    weights: Array,
    last: Index,
    slopes: Array,
    precisions: Array,
    row: int,
    sign: int,
) -> float:
    """Multiply by one row's pseudo-data, or divide if ``sign`` is -1. Give the log normaliser."""
    _, count, span = weights.shape
    size, first, total = end - origin, last[row] - span + 1 - origin, 0.0
    gain, z = np.empty(size), np.empty(states.shape[1])
    for turn in range(count):
        a = turn if sign > 0 else count - 1 - turn  # so that a division undoes the moves
        slope, precision = sign * slopes[row, a], sign * precisions[row, a]
        gain[:], z[:], centre, variance = 0.0, offset[row, a], offset[row, a], 0.0
        for j in range(span):
            weight = weights[row, a, j]
            if weight != 0.0:
                centre += weight * mean[first + j]
                for s in range(size):
                    gain[s] += weight * covariance[first + j, s]
                for p in range(z.size):
                    z[p] += weight * states[first + j, p]
        for j in range(max(-first, 0), span):
            variance += weights[row, a, j] * gain[first + j]
        growth = 1.0 + precision * variance
        pull, squeeze = (slope - precision * centre) / growth, precision / growth
        total += centre * (slope - 0.5 * precision * centre)
        total += 0.5 * (pull * pull * variance * growth - math.log(growth))
        shrink = precision / (growth + math.sqrt(growth))
        for p in range(z.size):
            z[p] = pull - shrink * (z[p] - centre)
        for s in range(size):
            own, line, state = gain[s], covariance[s], states[s]
            mean[s] += pull * own
            for t in range(size):
                line[t] -= squeeze * (own * gain[t])
            for p in range(z.size):
                state[p] += own * z[p]
    return total
