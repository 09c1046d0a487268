"""Each move alone leaves the posterior invariant, and the tests notice when it does not."""

import copy
import functools

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_ums.core.approximation import rosenblatt, skewed, slots
from pymc_ums.core.approximation.gaussian import Approximation, State
from pymc_ums.core.gaussian import ar1, kalman
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.moves import block as block_moves
from pymc_ums.core.moves import compiled as compiled_moves
from pymc_ums.core.moves import given_path, marginal, metropolis
from pymc_ums.core.moves.compiled import CompiledMoves, Schedule
from pymc_ums.core.moves.indicators import Augmentation
from pymc_ums.core.moves.joint import Block, joint_moves
from pymc_ums.core.moves.loosened import loosened_move
from pymc_ums.core.moves.proposals import Components, Funnel, Proposal
from pymc_ums.core.moves.single_site import single_site_move
from pymc_ums.core.numerics import jit
from tests import checks
from tests.core.toy import Toy

N = 4


def ranges(shapes, sigmas=(0.5, 1.5)):
    return [(-1.0, 1.0), (-0.5, 0.9), sigmas, shapes]


BOXES = {
    "usual": ranges((0.7, 3.0)),
    "tiny": ranges((0.05, 0.2)),
    "beyond the paper": ranges((7.0, 9.0)),
    "rough path": ranges((0.3, 6.0), sigmas=(1.5, 4.0)),
}
DATA = {
    "usual": ("usual", [0.3, 2.5, 0.8, 0.05]),
    "tiny shape": ("tiny", [1e-9, 2.0, 1e-3, 6.0]),
    "large shape": ("beyond the paper", [0.3, 2.5, 0.8, 0.05]),
    "a huge gap and 1e-30": ("tiny", [0.5, 1e4, 1.0, 1e-30]),
}


def approximator(target, skew=False):
    """Centres that are off, so that the correction has work to do."""
    mean = np.clip(np.log(target.y.ravel()), -1, 6) + 0.3
    typical = np.zeros(4 * target.rows) if skew else None
    return skewed.approximator(target, [Centre(mean, np.full(mean.size, 0.6))], typical)


def block(target):
    """A proposal with every feature in use, and not the posterior's shape."""
    mixture = Components(
        np.array([0.3, 0.7]),
        np.array([[1.0, 0, 1, 0], [-0.5, 0.3, -0.5, 0]]),
        np.array([2 * np.eye(4) + 0.5] * 2),
    )
    slopes = np.zeros((4, 4))
    slopes[0, 1:3] = 0.3, -0.2
    long_tailed, rows = np.array([False, True, True, False]), target.rows
    proposal = Proposal.of([mixture], long_tailed, [Funnel(np.full(4, 0.2), slopes)])
    proposal = Proposal(*(x if i == 1 else np.repeat(x, rows, 0) for i, x in enumerate(proposal)))
    index = np.arange(4 * rows).reshape(rows, 4)
    return Block.alone(index, proposal)._replace(walk_scale=np.ones(rows))


def joint(walk, carried=False):
    def prepare(target):
        blocks = [block(target)]
        if carried:  # (mu, phi) lead, and (sigma, shape) follow them
            pair = Proposal.of(
                [Components(np.ones(1), np.zeros((1, 2)), 3 * np.eye(2)[None])], np.zeros(2, bool)
            )
            lead, rest, slopes = np.arange(2), np.arange(2, 4), np.array([[0.4, -0.3], [0.2, 0.5]])
            base = blocks[0]._replace(proposal=pair)
            blocks = [
                base._replace(index=lead[None], followers=rest, carry=slopes),
                base._replace(index=rest[None], anchors=lead, regression=slopes[None]),
            ]

        def move(rng, state):
            now = state.approximation.whiten(state)
            for each in blocks:
                now, _ = joint_moves(rng, now, each, [walk] * 2)
            return now.state

        return move

    return prepare


def blocks_of(length, table):
    def prepare(target):
        cost = np.full(target.marks.size, 1 / length)
        return lambda rng, state: block_moves.block_move(rng, state, cost, 1.0, table)[0]

    return prepare


def paper_sweep(target):
    origin = marginal.Laplace(np.zeros(3), np.eye(3))

    def move(rng, state):
        state, _ = given_path.shape_move(rng, state, 3)
        return marginal.marginal_move(rng, state, np.arange(3), origin)[0]

    return move


def compiled(knots, moves, walk_share, count=1, spoil=lambda state: state):
    def prepare(target):
        schedule = Schedule(block(target), moves, walk_share)
        spacing = (np.full(N, 1 / 3.5, np.float32), 1.0) if knots else None
        moves_for = functools.lru_cache(1)(lambda maker: CompiledMoves(start))
        start = None

        def move(rng, state):
            nonlocal start
            start = state
            sweeps = moves_for(state.approximation.approximator)
            return sweeps(rng, spoil(state), spacing, schedule, count)[0]

        return move

    return prepare


def loosened(rng, state):
    return loosened_move(rng, state, np.full(state.h.size, 0.1, np.float32))[0]


def single_site(rng, state):
    return single_site_move(rng, state)[0]


PATH_MOVES = {
    "mixture": blocks_of(1000, mixtures.REFITTED),
    "mixture with knots": blocks_of(3, mixtures.REFITTED),
    "published mixture": blocks_of(1000, mixtures.PUBLISHED),
    "Gaussian with knots": blocks_of(3.5, None),
    "loosened": lambda target: loosened,
    "single site": lambda target: single_site,
}
JOINT_MOVES = {"independent": joint(False), "walk": joint(True)}
SKEWED_MOVES = {"joint": joint(False), "path": PATH_MOVES["mixture with knots"]}
SINGLE_MOVES = JOINT_MOVES | {
    "carried": joint(False, carried=True),
    "paper": paper_sweep,
    "compiled path": compiled(True, 0, 0.0),
    "compiled joint": compiled(False, 2, 0.0),
    "compiled draw": compiled(True, 2, 0.4, count=3),
}


def geweke(prepare, shape, rows, replicates, repeats, skew=False):
    """Draw (parameters, path, data) from the model and move: the joint law must stay as it is."""
    rng, box = np.random.default_rng(0), BOXES[shape]
    found, moved, move, prior = [], [], None, Toy(np.ones((rows, N)), box)
    for _ in range(replicates):
        values = special.logit(rng.random(4 * rows))
        theta = prior.constrain(values)
        h, zeta = checks.draw_path(rng, *theta.T[:3], N), theta[:, 3:]
        target = Toy(np.exp(h) * rng.gamma(zeta, 1 / zeta, h.shape), box)
        move = move or prepare(target)
        state = State.at(approximator(target, skew).at(values), h.ravel())
        with np.errstate(all="ignore"):
            for _ in range(repeats):
                state = move(rng, state)
        found.append((prior.constrain(state.values), state.h.reshape(rows, N), target.y))
        moved.append(state.h != h.ravel())
    assert np.mean(moved) > 0.25
    theta, h, y = map(np.concatenate, zip(*found, strict=True))
    uniforms = stats.gamma.cdf(y * theta[:, 3:] / np.exp(h), theta[:, 3:])
    results = checks.pivots(theta, box, h, uniforms)
    return checks.largest(results.mean(axis=0) / stats.sem(results))


@pytest.mark.parametrize("shape", ["usual", "tiny", "beyond the paper"])
@pytest.mark.parametrize("name", PATH_MOVES | JOINT_MOVES)
def test_geweke_in_a_batch(name, shape):
    assert geweke((PATH_MOVES | JOINT_MOVES)[name], shape, 2000, 10, 6) < checks.Z_LIMIT


@pytest.mark.parametrize("shape", BOXES)
@pytest.mark.parametrize(("name", "rounds"), [("joint", 12), ("joint", 0), ("path", 12)])
@pytest.mark.quick_for("usual")
def test_geweke_with_the_skewed_approximation(monkeypatch, name, rounds, shape):
    """With no rounds the pseudo-data are off, so that the tilts have work to do."""
    monkeypatch.setattr(skewed, "MOST_ROUNDS", rounds)
    assert geweke(SKEWED_MOVES[name], shape, 2000, 10, 3, skew=True) < checks.Z_LIMIT


def test_geweke_with_the_skewed_approximation_in_one_series():
    assert geweke(SINGLE_MOVES["carried"], "usual", 1, 2000, 1, skew=True) < checks.Z_LIMIT


@pytest.mark.parametrize("name", SINGLE_MOVES)
def test_geweke_in_one_series(name):
    assert geweke(SINGLE_MOVES[name], "usual", 1, 2000, 2) < checks.Z_LIMIT


@functools.cache
def in_the_posterior(data, free):
    """Many copies of one series, the generator that brought them there, and the right moments."""
    shape, y = DATA[data]
    rng, box, rows = np.random.default_rng(1), BOXES[shape], 2000
    target = Toy(np.tile(y, (rows, 1)), box)
    fixed = list(target.constrain(np.zeros(4))[0])
    expected = checks.quadrature(target.log_likelihood, N, box if free else fixed, nodes=9)
    walk, approximation = joint(walk=True)(target), approximator(target).at(np.zeros(4 * rows))
    state = State.at(approximation, approximation.factor.draw(np.zeros(rows * N)))
    with np.errstate(all="ignore"):
        for _ in range(150):
            state = single_site(rng, walk(rng, state) if free else state)
    return state, rng, expected


def against_quadrature(prepare, data, free, skew=False):
    """A move that is wrong drifts off. Joint moves keep u, so single-site moves go between them."""
    state, rng, expected = in_the_posterior(data, free)
    rng, target = copy.deepcopy(rng), state.approximation.target
    move, rows = prepare(target), target.rows
    with np.errstate(all="ignore"):
        state = state._replace(approximation=approximator(target, skew).at(state.values))
        for _ in range(40 if skew else 250):
            state = move(rng, state)
            state = single_site(rng, state) if free else state
    theta = target.constrain(state.values)[:, : 4 * free]
    draws = checks.with_squares(np.column_stack([theta, state.h.reshape(rows, N)]))
    return checks.largest((draws.mean(axis=0) - expected) / stats.sem(draws))


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("name", PATH_MOVES | JOINT_MOVES)
@pytest.mark.quick_for("usual")
def test_quadrature(name, data):
    prepare = (PATH_MOVES | JOINT_MOVES)[name]
    assert against_quadrature(prepare, data, free=name in JOINT_MOVES) < checks.Z_LIMIT


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("rounds", [12, 0])
@pytest.mark.quick_for("usual")
def test_quadrature_with_the_skewed_approximation(monkeypatch, rounds, data):
    monkeypatch.setattr(skewed, "MOST_ROUNDS", rounds)
    assert against_quadrature(joint(False), data, free=True, skew=True) < checks.Z_LIMIT


def test_a_dropped_jacobian_of_the_skewed_approximation_is_noticed(monkeypatch):
    monkeypatch.setattr(skewed, "MOST_ROUNDS", 0)
    right = rosenblatt.backward_pass
    monkeypatch.setattr(rosenblatt, "backward_pass", lambda *a: (right(*a)[0], 0.0))
    assert geweke(joint(False), "rough path", 2000, 10, 3, skew=True) > 2 * checks.Z_LIMIT
    assert against_quadrature(joint(False), "usual", free=True, skew=True) > checks.Z_LIMIT


def test_a_dropped_jacobian_of_the_funnel_is_noticed(monkeypatch):
    right = Proposal.independent

    def wrong(self, rng, x):
        step, log_ratio = right(self, rng, x)
        return step, log_ratio - step @ self.slopes[0, 0]

    monkeypatch.setattr(Proposal, "independent", wrong)
    assert geweke(joint(False), "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT


def test_a_dropped_proposal_density_in_the_papers_method_is_noticed(monkeypatch):
    right = marginal._propose
    monkeypatch.setattr(marginal, "_propose", lambda *a: (right(*a)[0], 0.0))
    assert geweke(paper_sweep, "usual", 1, 1000, 2) > checks.Z_LIMIT


def shape_walk(target):
    def move(rng, state):
        for _ in range(10):
            state, _ = given_path.shape_move(rng, state, 3)
        return single_site(rng, state)

    return move


@pytest.mark.parametrize("faulty", [False, True])
@pytest.mark.quick_for("False")
def test_the_papers_step_2_alone(monkeypatch, faulty):
    monkeypatch.setattr(given_path, "SHAPE_STEP", 1.0)  # so that a few steps go far
    if faulty:
        monkeypatch.setattr(given_path, "probability", lambda x: metropolis.probability(x / 2))
    assert (geweke(shape_walk, "usual", 1, 4000, 1) > checks.Z_LIMIT) == faulty


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize("log_sigma", [-30.0, -36.0, -40.0, -70.0])
def test_a_path_that_rounding_has_flattened_is_not_taken_for_a_good_fit(skew, log_sigma):
    """The data have no path, so the density is all but flat in a tiny sigma."""
    rng = np.random.default_rng(0)
    target = Toy(2 * rng.exponential(size=(1, 1000)), [(0.7, 0.7), (0.5, 0.5), (0, 1), (1, 1)])
    at, u = approximator(target, skew).at, rng.standard_normal(1000)
    with np.errstate(all="ignore"):
        sound, tiny = (at(np.array([0, 0, x, 0.0])).colour(u) for x in (-15.0, log_sigma))
    assert np.isfinite(sound.log_density)
    assert not tiny.log_density > sound.log_density + 0.01


def test_faults_in_the_compiled_sweep_are_noticed(monkeypatch):
    def spoil(state):
        return state._replace(log_likelihood=2 * state.log_likelihood)

    assert geweke(compiled(True, 0, 0.0, spoil=spoil), "usual", 1, 2000, 2) > checks.Z_LIMIT
    right = slots.Store.fill

    def wrong(self, slot):
        right(self, slot)
        self.slots.log_prior[slot] /= 2

    monkeypatch.setattr(slots.Store, "fill", wrong)
    assert geweke(SINGLE_MOVES["compiled joint"], "usual", 1, 2000, 2) > checks.Z_LIMIT


@pytest.mark.slow
def test_a_dropped_proposal_density_in_the_compiled_sweep_is_noticed(monkeypatch):
    right = compiled_moves._propose
    wrong = jit.helper(
        lambda key, moves, k, walk, old, new: 0 * right(key, moves, k, walk, old, new)
    )
    monkeypatch.setattr(compiled_moves, "_propose", wrong)
    uncached = numba.njit(**jit.OPTIONS, _nrt=False)(compiled_moves._sweeps.py_func)
    monkeypatch.setattr(compiled_moves, "_sweeps", uncached)
    assert geweke(SINGLE_MOVES["compiled joint"], "usual", 1, 2000, 2) > checks.Z_LIMIT


def test_a_dropped_correction_is_noticed(monkeypatch):
    monkeypatch.setattr(block_moves, "log_correction", lambda state, *rest: np.zeros(state.h.size))
    assert geweke(PATH_MOVES["published mixture"], "tiny", 2000, 10, 6) > 2 * checks.Z_LIMIT
    assert against_quadrature(PATH_MOVES["Gaussian with knots"], "usual", False) > checks.Z_LIMIT


def test_a_dropped_indicator_ratio_is_noticed(monkeypatch):
    monkeypatch.setattr(Augmentation, "log_probability_ratio", lambda self, h: 0.0)
    assert geweke(PATH_MOVES["mixture"], "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT


def test_a_dropped_determinant_is_noticed(monkeypatch):
    right = Approximation.log_density
    monkeypatch.setattr(
        Approximation, "log_density", lambda self, *a: right(self, *a) + self.factor.log_det / 2
    )
    assert geweke(joint(False), "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT
    assert geweke(joint(False), "usual", 1, 2000, 2) > checks.Z_LIMIT


def test_a_dropped_proposal_density_is_noticed(monkeypatch):
    right = Proposal.independent
    monkeypatch.setattr(Proposal, "independent", lambda *a: (right(*a)[0], np.zeros(len(a[2]))))
    assert geweke(joint(False), "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT


def test_a_wrong_first_variance_in_single_site_moves_is_noticed(monkeypatch):
    right = ar1._accept_in_turn

    def wrong(coefficients, *rest):
        right(coefficients[[0, 1, 2, 3, kalman.SIGMA]], *rest)

    monkeypatch.setattr(ar1, "_accept_in_turn", wrong)
    assert geweke(PATH_MOVES["single site"], "usual", 2000, 10, 6) > checks.Z_LIMIT


@pytest.mark.parametrize("d", [1, 3])
def test_the_papers_proposal_density_is_that_of_its_mixture(d):
    """The Student-t share is too small for a Geweke test to notice a fault in it."""
    x, weight = np.outer([0.0, 1, 3, 10], np.ones(d)), marginal.GUARD_WEIGHT
    guard = stats.multivariate_t(np.zeros(d), df=marginal.GUARD_DF).pdf(x)
    density = (1 - weight) * stats.multivariate_normal(np.zeros(d)).pdf(x) + weight * guard
    found = [marginal._log_proposal(row @ row, d) for row in x]
    np.testing.assert_allclose(np.diff(found), np.diff(np.log(density)))


def test_a_loosened_move_that_is_corrected_for_the_plain_pseudo_data_is_noticed(monkeypatch):
    right = block_moves.log_correction

    def wrong(state, proposal, law, ratio):
        return right(state, proposal, law._replace(pseudo=state.approximation.pseudo), ratio)

    monkeypatch.setattr(block_moves, "log_correction", wrong)
    assert geweke(PATH_MOVES["loosened"], "usual", 2000, 10, 6) > checks.Z_LIMIT
