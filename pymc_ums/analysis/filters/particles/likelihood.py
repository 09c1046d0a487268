"""An unbiased estimate of the density of all the data, given the parameters.

Particles follow the approximation's law of each state given the earlier ones, which already knows
all the data. So their weights are nearly flat, and they are seldom resampled. This is the twisted,
or psi-auxiliary, particle filter.
"""

import numpy as np

from pymc_ums.analysis.filters.particles.approximation import Approximation
from pymc_ums.analysis.filters.particles.chain import Chain
from pymc_ums.analysis.filters.particles.problem import Problem, Pseudo
from pymc_ums.analysis.filters.particles.weights import add_rows, noise, normalise, systematic

BATCH = 16  # observations that are weighed in one call
BLIND = 2048  # particles that follow the prior


def log_likelihood(
    problem: Problem,
    prior: Chain,
    approximation: Approximation,
    particles: int,
    rng: np.random.Generator,
    batch: int = BATCH,
) -> float:
    """The log of the estimate. If the problem is Gaussian it is exact."""
    pseudo, chain, _ = approximation
    mean, centre = chain.mean(), prior.mean()
    total = prior.log_peak() - chain.log_peak()
    total += sum(x.total(mean) - x.total(centre) for x in problem.prior)
    if problem.gaussian:
        return total + sum(float(term.at(mean[:, None]).sum()) for term in problem.terms)
    total += sum(x.total(mean) for x in pseudo)

    needed, last = problem.reach()
    starts = np.arange(0, last.size + batch, batch)
    edges = [np.flatnonzero(problem.order == k).searchsorted(starts) for k in range(len(pseudo))]
    states, origin, log_weights = np.empty((0, particles)), 0, np.zeros(particles)
    for i, start in enumerate(starts[:-1]):
        drawn = origin + len(states)
        kept = max(min(needed[start], drawn - problem.width), origin)
        fresh = noise(rng, max(int(last[start : start + batch].max()) + 1 - drawn, 0), particles)
        states, origin = np.concatenate([states[kept - origin :], fresh]), kept
        chain.fill(states, origin, drawn)
        for term, own, edge in zip(problem.terms, pseudo, edges, strict=True):
            if edge[i + 1] > edge[i]:
                where = states, origin, slice(edge[i], edge[i + 1])
                add_rows(log_weights, term.at(*where), own.log_density(*where))
        shares, log_mean, effective = normalise(log_weights)
        if not effective:
            return -np.inf
        if effective < 0.7 * particles:
            total, log_weights = total + log_mean, np.zeros(particles)
            states = states.take(systematic(rng, shares), axis=1)
    return total + normalise(log_weights)[1]


def missed_mass(
    problem: Problem, prior: Chain, approximation: Approximation, rng: np.random.Generator
) -> float:
    """The log of how much more likelihood particles from the prior find, if they surely do; or 0.

    Guided runs agree with each other even if all miss a second mode of the states. Blind ones are
    noisy but unbiased, so about one in six at most is too high by 0.5. We ask for five in seven.
    """
    runs = [log_likelihood(problem, prior, approximation, 256, rng) for _ in range(4)]
    guided = normalise(np.array(runs))[1]
    nothing = [Pseudo(x.forms, 0 * x.slope, 0 * x.precision) for x in approximation.pseudo]
    blind, gains = approximation._replace(pseudo=nothing, chain=prior), []
    for _ in range(7):
        gains.append(log_likelihood(problem, prior, blind, BLIND, rng, batch=1) - guided)
        if not max(gains) > -5 or np.sum(np.less(gains, 0.5)) > 2:
            return 0.0
    return float(np.median(gains))
