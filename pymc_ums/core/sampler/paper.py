"""The published method: Section 3.2 of Hiraki and Omori."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import Site, State
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves.block import Augmentation, PathInfo, log_correction, propose_path
from pymc_ums.core.moves.joint import probability
from pymc_ums.core.numerics.jit import Array, Index, kernel
from pymc_ums.core.numerics.stencil import newton, stencil
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.target import Layout, Target
from pymc_ums.core.tuning.warm_start import WarmStart

MOST_PARAMETERS = 12
"""Of the path's law. Their Hessian is taken several times in every sweep."""
SHAPE_STEP = 0.1  # the sd of step 2's random walk
MOST_NEWTON_STEPS = 8
LONGEST_NEWTON_STEP = 4.0  # in sds
CLOSE_ENOUGH = 0.7  # in sds: searching on after a step this short does not raise acceptance


class Gaussian(NamedTuple):
    """A normal law on the path's parameters."""

    mean: Array
    root: Array  # of the covariance


def split(layout: Layout) -> tuple[Index, Index]:
    """Our coordinates: those of step 3 (alpha), and those of step 2, which the data's law has."""
    own = np.concatenate([layout.shared, layout.series.ravel()])
    return own[~layout.in_terms[own]], own[layout.in_terms[own]]


class PaperSampler(Sampler):
    """A draw is one sweep. Tuning learns only where to begin the search for the mode."""

    def blocks(self) -> list[Index]:
        return [index[None] for index in split(self.target.layout)[:1] if index.size]

    def learn(self, start: WarmStart) -> None:
        alpha, self.memory["shapes"] = split(self.target.layout)
        root = start.roots[0][0].copy() if alpha.size else np.empty((0, 0))
        self.memory.update(alpha=alpha, origin=Gaussian(start.values[alpha], root))

    def finish_tuning(self) -> None:
        pass

    def sweeps(self, rng: np.random.Generator, state: State, tune: bool) -> tuple[State, DrawInfo]:
        memory = self.memory
        for coordinate in memory["shapes"]:
            state = shape_move(rng, state, coordinate)
        before = state.h
        state, path, parameters, mode = joint_move(rng, state, memory["alpha"], memory["origin"])
        if tune:
            mean, root = memory["origin"]
            memory["origin"] = Gaussian(0.98 * mean + 0.02 * mode, root)
        return state, DrawInfo(path.acceptance, parameters, 1, state.h != before, path.log_ratio)


def shape_move(rng: np.random.Generator, state: State, coordinate: int) -> State:
    """Step 2: a random-walk step of one parameter, given the path."""

    def log_joint(state: State) -> float:
        model = state.frame.model
        path = model.prior.log_density(state.h)
        return model.log_prior + path.sum() + state.log_likelihood.sum()

    values = state.frame.values.copy()
    values[coordinate] += SHAPE_STEP * rng.standard_normal()
    proposal = State.at(state.frame.approximator.frame(values), state.h)
    return proposal if rng.random() < probability(log_joint(proposal) - log_joint(state)) else state


def joint_move(
    rng: np.random.Generator, state: State, alpha: Index, origin: Gaussian
) -> tuple[State, PathInfo, float, Array]:
    """Step 3. Also return the acceptance probability of (b)(i), and the mode that it found."""
    frame, target = state.frame, state.frame.target
    # (a) Draw the indicators.
    augmentation = Augmentation(rng, state, mixtures.PUBLISHED)
    site = augmentation.site

    # (b)(i) Propose the parameters from the mode and Hessian of the Kalman marginal.
    acceptance, laplace = np.nan, origin
    if alpha.size:
        laplace = find_mode(target, frame.values, alpha, site, origin)
        both, density_ratio = _propose(
            frame.values, alpha, *laplace, rng.standard_normal(alpha.size)
        )
        now, proposed = log_marginal(target, both, site).tolist()
        acceptance = probability(proposed - now + density_ratio)
        if rng.random() < acceptance:
            frame = frame.approximator.frame(both[1])

    # (b)(ii) Draw the path.
    proposal = propose_path(rng, frame, site, target.marks, state.h)

    # (b)(iii) Correct for the mixture: accept both, or neither.
    log_ratio = log_correction(
        state, proposal, site, augmentation.log_probability_ratio(proposal.h)
    )
    info = PathInfo(probability(log_ratio.sum()), log_ratio)
    return proposal if rng.random() < info.acceptance else state, info, acceptance, laplace.mean


def log_marginal(target: Target, values: Array, site: Site) -> Array:
    """The log posterior of each row of ``values`` given the indicators, the path integrated out."""
    log_prior, priors = target.evaluate_priors(values)
    return log_prior + priors.log_marginals(site)


def find_mode(
    target: Target, values: Array, alpha: Index, site: Site, origin: Gaussian
) -> Gaussian:
    """Newton's method from ``origin``.

    It never looks at the current alpha. So the proposal is an independent one, and exact,
    however far the search gets.
    """
    rule = stencil(alpha.size)
    (mean, root), last, height = origin, origin.mean, -np.inf
    for _ in range(MOST_NEWTON_STEPS):
        heights = log_marginal(target, _place(values, alpha, mean, root, rule.points), site)
        if not (heights[0] >= height and math.isfinite(sum(heights.tolist()))):
            mean, root = 0.5 * (mean + last), 0.7 * root  # overshot, or left the prior's support
            continue
        last, height = mean, heights[0]
        mean, root, length = _advance(mean, root, rule.gradient, rule.hessian, heights)
        if length < CLOSE_ENOUGH:
            break
    return Gaussian(mean, root)


# With three parameters, NumPy's overhead would be most of the cost of these.


@kernel
def _place(values: Array, alpha: Index, mean: Array, root: Array, points: Array) -> Array:
    """A copy of ``values`` for each point, with ``mean + root @ point`` for alpha."""
    placed = np.empty((len(points), values.size))
    for i in range(len(points)):
        for a in range(values.size):
            placed[i, a] = values[a]
        for a in range(alpha.size):
            placed[i, alpha[a]] = mean[a]
            for b in range(alpha.size):
                placed[i, alpha[a]] += root[a, b] * points[i, b]
    return placed


@kernel
def _advance(
    mean: Array, root: Array, gradient: Array, hessian: Array, heights: Array
) -> tuple[Array, Array, float]:
    """The mean and root after a Newton step, and the step's full length in sds."""
    whitening, step = newton(gradient, hessian, heights)
    root, length = root @ whitening, np.sqrt(step @ step)
    return mean + (root @ step) * min(1.0, LONGEST_NEWTON_STEP / length), root, length


@kernel
def _propose(
    values: Array, alpha: Index, mean: Array, root: Array, z: Array
) -> tuple[Array, float]:
    """The current and the proposed values, and ``log q(current) - log q(proposed)``."""
    both, gap = _place(values, alpha, mean, root, z.repeat(2).reshape(-1, 2).T.copy()), mean.copy()
    for a in range(alpha.size):
        both[0, alpha[a]] = values[alpha[a]]
        gap[a] -= values[alpha[a]]
    now = np.linalg.inv(root) @ gap
    return both, 0.5 * np.sum(z * z - now * now).item()
