"""One pass of a `Cloud` through the observations: predictive terms, residuals, leave-one-out."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from pymc_ums.analysis.filters.particles.approximation import Approximation, given_only
from pymc_ums.analysis.filters.particles.chain import Chain
from pymc_ums.analysis.filters.particles.cloud import Cloud
from pymc_ums.analysis.filters.particles.problem import Forms, Problem, Term
from pymc_ums.core.numerics.jit import Array, Index

FORGOTTEN = 0.05
"""An observation's weight is frozen once its correlation with all states to come is below this."""
LONGEST_WINDOW = 1500  # states. Each observation costs its square.
BATCH = 8  # observations between two looks for those that can retire
SHOCK = 0.5  # if one weighing leaves under this share of the effective particles, refit
REFITTED_ROWS = 100_000  # in all the refits of a pass, each of which takes all rows so far


class Pass:
    """Call one of its public methods, once. If the problem is Gaussian, one particle is exact."""

    def __init__(
        self,
        problem: Problem,
        prior: Chain,
        approximation: Approximation,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._approximation, self._rng = problem, approximation, rng
        self._cloud = Cloud(problem, prior, approximation.pseudo, particles)
        self._needed, self._last = (x.tolist() for x in problem.reach())
        self._refits = max(REFITTED_ROWS // max(problem.order.size, 1), 20)
        self._left_out: list[list[float]] | None = None
        self.fewest = float(particles)
        """The least effective number of particles behind any result."""
        self.cut_short = False
        """Was a weight frozen only because the window was full?"""
        self.work = 0
        """How often a density was evaluated at each particle."""

    def predictive(self, ends: Array) -> Array:
        """The log density of each run of observations given all before it, at its last one.

        ``ends`` marks those. The others get 0.
        """
        totals, out = np.zeros(ends.size), np.zeros(ends.size)
        self._run(ends.tolist(), totals)
        out[ends] = np.diff(totals[ends], prepend=0.0)
        return out

    def residuals(self, functions: Sequence[Term | Forms | None]) -> list[Array]:
        """By term, the mean of a function of each row, given the observations before it.

        `Forms` stand for their normal distribution function, and need a Gaussian problem.
        """
        cloud, out = self._cloud, [np.full(x.size, np.nan) for x in self._problem.terms]

        def look(k: int, row: int) -> None:
            function, rows = functions[k], slice(row, row + 1)
            if isinstance(function, Term):
                values = function.at(cloud.states, cloud.origin, rows)[0]
                known = ~np.isnan(values)  # all but for particles of next to no weight
                if (mass := cloud.shares @ known) > 0.999:
                    out[k][row] = cloud.shares[known] @ values[known] / mass
            elif function is not None:
                own = function.take(rows)
                variance = own.covariance(cloud.covariance, cloud.origin).item()
                centre = own.at(cloud.mean.reshape(-1, 1), cloud.origin).item()
                out[k][row] = special.ndtr(centre / np.sqrt(1 + variance))

        size = self._problem.order.size
        self._run([True] * size, np.zeros(size), look)
        return out

    def filtered(self, arrivals: Index, slots: Index, places: Index, count: int) -> Array:
        """``count`` draws of each state at ``places``, given the observations up to its slot.

        ``arrivals`` are the slots of the observations. Both kinds of slot are in rising order.
        """
        cloud, order, taken = self._cloud, self._problem.order, 0
        out, needed = np.empty((count, places.size)), [*self._needed, places.max()]
        firsts = np.flatnonzero(np.diff(slots, prepend=-1))
        for turn, own in enumerate(np.split(np.arange(slots.size), firsts[1:])):
            end = int(arrivals.searchsorted(slots[own[0]], "right"))
            if (last := max([places[own].max(), *self._last[taken:end]])) >= cloud.end:
                cloud.extend(int(last) + 1, self._rng)
            for k in order[taken:end].tolist():
                cloud.take(k)
            self._weigh(cloud)
            picked = self._rng.choice(cloud.shares.size, count, p=cloud.shares)
            out[:, own], taken = cloud.states[places[own] - cloud.origin][:, picked].T, end
            if cloud.effective < 0.6 * cloud.shares.size:
                cloud.resample(self._rng)
            if (turn + 1) % BATCH == 0:
                self._forget(int(min(needed[taken], places[own].min())))
        return out

    def leave_one_out(self) -> list[Array]:
        """By term, the log density of each row given all other observations."""
        if self._problem.gaussian:
            return _gaussian_leave_one_out(self._problem, self._approximation)
        self._left_out, size = [[] for _ in self._problem.terms], self._problem.order.size
        self._run([i % 2 == 1 or i == size - 1 for i in range(size)], np.zeros(size))
        self._leave_out(self._cloud.taken)
        return [np.array(x) for x in self._left_out]

    def _run(
        self, ends: list[bool], totals: Array, look: Callable[[int, int], None] | None = None
    ) -> None:
        cloud, particles = self._cloud, self._cloud.shares.size
        for i, k in enumerate(self._problem.order.tolist()):
            while (missing := self._last[i] + 1 - cloud.end) > 0:
                stride = min(missing, self._problem.width + 64)
                cloud.extend(cloud.end + stride, self._rng)
                if stride < missing:  # a long gap in the data
                    cloud.weigh()
                    self._forget(self._needed[i])
            if look is not None:
                look(k, cloud.taken[k])
            cloud.take(k)
            if ends[i] or (i + 1) % BATCH == 0:
                self._weigh(cloud)
                totals[i] = cloud.log_density
                if cloud.effective < 0.6 * particles:
                    cloud.resample(self._rng)
            if (i + 1) % BATCH == 0 and i + 1 < len(ends):
                self._forget(self._needed[i + 1])

    def _weigh(self, cloud: Cloud) -> None:
        """Pseudo-data that were fitted to all the data may not suit part of them."""
        before = cloud.effective
        self.work += sum(cloud.taken) - sum(cloud.retired)
        cloud.weigh()
        if cloud.effective < SHOCK * before and self._refits:
            self._refits -= 1
            rows = [cloud.rows(k) for k in range(len(cloud.taken))]
            cloud.exchange(given_only(self._problem, rows, self._approximation.moments))
            cloud.weigh()
        if not np.isfinite(cloud.log_density):
            raise ArithmeticError(f"observation {sum(cloud.taken)} has no density at any particle")
        self.fewest = min(self.fewest, cloud.effective)

    def _forget(self, needed: int) -> None:
        cloud = self._cloud
        start = max(min(needed, cloud.end - max(self._problem.width, 1)), 0)
        if self._problem.gaussian:
            return cloud.retire(cloud.taken, start)
        if self._left_out is not None:
            self._leave_out(self._settled([*map(len, self._left_out)], start, LONGEST_WINDOW // 2))
            start = min(start, cloud.first_state([*map(len, self._left_out)]))
        ends = self._settled(cloud.retired, max(start, cloud.origin), LONGEST_WINDOW)
        if self._left_out is not None:
            ends = [min(end, len(x)) for end, x in zip(ends, self._left_out, strict=True)]
        cloud.retire(ends, start)

    def _settled(self, firsts: list[int], start: int, longest: int) -> list[int]:
        cloud = self._cloud
        ends = cloud.unaffected(firsts, start, FORGOTTEN)
        for k, pseudo in enumerate(cloud.pseudo):
            while ends[k] < cloud.taken[k] and pseudo.forms.last[ends[k]] < cloud.end - longest:
                ends[k], self.cut_short = ends[k] + 1, True
        return ends

    def _leave_out(self, ends: list[int]) -> None:
        for k, (found, end) in enumerate(zip(self._left_out or [], ends, strict=True)):
            for row in range(len(found), end):
                self._weigh(other := self._cloud.without(k, row))
                found.append(self._cloud.log_density - other.log_density)


def _gaussian_leave_one_out(problem: Problem, approximation: Approximation) -> list[Array]:
    """It is the reciprocal of the posterior mean of the density's reciprocal."""
    out, band, mean = [], approximation.chain.covariance(), approximation.moments.mean
    for term, (forms, slope, precision) in zip(problem.terms, approximation.pseudo, strict=True):
        covariance, pull = forms.covariance(band), slope - precision * forms.at_point(mean)
        rest = np.eye(pull.shape[1]) - covariance * precision[:, None]
        square = np.einsum("ra,rac,rc->r", pull, np.linalg.solve(rest, covariance), pull)
        out.append(term.at(mean[:, None])[:, 0] + 0.5 * (np.linalg.slogdet(rest)[1] - square))
    return out
