"""Each move alone leaves the posterior invariant, and the tests notice when it does not."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_ums.core.approximation import gaussian as sites
from pymc_ums.core.approximation import rosenblatt as conditionals
from pymc_ums.core.approximation import skewed
from pymc_ums.core.approximation.gaussian import Centre, State
from pymc_ums.core.gaussian import kalman
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.moves import block as path_moves
from pymc_ums.core.moves import joint as joint_moves
from pymc_ums.core.moves import proposals
from pymc_ums.core.moves.proposals import Components, Funnel, Proposal
from pymc_ums.core.sampler import paper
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
    return joint_moves.Block.alone(index, proposal)._replace(walk_scale=np.ones(rows))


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
            now = state.frame.whiten(state)
            for each in blocks:
                now, _ = joint_moves.joint_moves(rng, now, each, [walk] * 2)
            return now.state

        return move

    return prepare


def blocks_of(length, table):
    def prepare(target):
        cost = np.full(target.marks.size, 1 / length)
        return lambda rng, state: path_moves.block_move(rng, state, cost, 1.0, table)[0]

    return prepare


def paper_sweep(target):
    origin = paper.Gaussian(np.zeros(3), np.eye(3))

    def move(rng, state):
        return paper.joint_move(rng, paper.shape_move(rng, state, 3), np.arange(3), origin)[0]

    return move


PATH_MOVES = {
    "mixture": blocks_of(1000, mixtures.REFITTED),
    "mixture with knots": blocks_of(3, mixtures.REFITTED),
    "published mixture": blocks_of(1000, mixtures.PUBLISHED),
    "Gaussian with knots": blocks_of(3.5, None),
    "single site": lambda target: path_moves.single_site_move,
}
JOINT_MOVES = {"independent": joint(False), "walk": joint(True)}
SKEWED_MOVES = {"joint": joint(False), "path": PATH_MOVES["mixture with knots"]}
SINGLE_MOVES = JOINT_MOVES | {"carried": joint(False, carried=True), "paper": paper_sweep}


def geweke(prepare, shape, rows, replicates, repeats, skew=False):
    """Draw (parameters, path, data) from the model and move: the joint law must stay as it is."""
    rng, box = np.random.default_rng(0), BOXES[shape]
    results, moved, move = [], [], None
    for _ in range(replicates):
        values = special.logit(rng.random(4 * rows))
        theta = Toy(np.ones((rows, N)), box).constrain(values)
        h, zeta = checks.draw_path(rng, *theta.T[:3], N), theta[:, 3:]
        target = Toy(np.exp(h) * rng.gamma(zeta, 1 / zeta, h.shape), box)
        move = move or prepare(target)
        state = State.at(approximator(target, skew).frame(values), h.ravel())
        with np.errstate(all="ignore"):
            for _ in range(repeats):
                state = move(rng, state)
        theta, new_h = target.constrain(state.frame.values), state.h.reshape(rows, N)
        uniforms = stats.gamma.cdf(target.y * theta[:, 3:] / np.exp(new_h), theta[:, 3:])
        results.append(checks.pivots(theta, box, new_h, uniforms))
        moved.append(np.mean(new_h != h))
    assert np.mean(moved) > 0.25
    results = np.concatenate(results)
    return np.max(np.abs(results.mean(axis=0)) / stats.sem(results))


@pytest.mark.parametrize("shape", ["usual", "tiny", "beyond the paper"])
@pytest.mark.parametrize("name", PATH_MOVES | JOINT_MOVES)
def test_geweke_in_a_batch(name, shape):
    assert geweke((PATH_MOVES | JOINT_MOVES)[name], shape, 2000, 10, 6) < checks.Z_LIMIT


@pytest.mark.parametrize("shape", BOXES)
@pytest.mark.parametrize(("name", "rounds"), [("joint", 12), ("joint", 0), ("path", 12)])
def test_geweke_with_skewed_frames(monkeypatch, name, rounds, shape):
    """With no rounds the sites are off, so that the tables have work to do."""
    monkeypatch.setattr(skewed, "MOST_ROUNDS", rounds)
    assert geweke(SKEWED_MOVES[name], shape, 2000, 10, 3, skew=True) < checks.Z_LIMIT


def test_geweke_with_skewed_frames_in_one_series():
    assert geweke(SINGLE_MOVES["carried"], "usual", 1, 2000, 1, skew=True) < checks.Z_LIMIT


@pytest.mark.parametrize("name", SINGLE_MOVES)
def test_geweke_in_one_series(name):
    assert geweke(SINGLE_MOVES[name], "usual", 1, 2000, 2) < checks.Z_LIMIT


def against_quadrature(prepare, data, free, skew=False):
    """Many copies of one series. Joint moves keep u, so single-site moves go between them."""
    shape, y = DATA[data]
    rng, box, rows = np.random.default_rng(1), BOXES[shape], 2000
    target = Toy(np.tile(y, (rows, 1)), box)
    fixed = list(target.constrain(np.zeros(4))[0])
    expected = checks.quadrature(target.log_likelihood, N, box if free else fixed, nodes=9)
    walk = joint(walk=True)(target)
    move, frame = prepare(target), approximator(target).frame(np.zeros(4 * rows))
    state = State.at(frame, frame.path(np.zeros(rows * N)))
    with np.errstate(all="ignore"):
        for _ in range(150):  # to the posterior, from where a move that is wrong drifts off
            state = path_moves.single_site_move(rng, walk(rng, state) if free else state)
        state = state._replace(frame=approximator(target, skew).frame(state.frame.values))
        for _ in range(40 if skew else 250):
            state = move(rng, state)
            state = path_moves.single_site_move(rng, state) if free else state
    theta = target.constrain(state.frame.values)[:, : 4 * free]
    draws = checks.with_squares(np.column_stack([theta, state.h.reshape(rows, N)]))
    return np.max(np.abs(draws.mean(axis=0) - expected) / stats.sem(draws))


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("name", PATH_MOVES | JOINT_MOVES)
def test_quadrature(name, data):
    prepare = (PATH_MOVES | JOINT_MOVES)[name]
    assert against_quadrature(prepare, data, free=name in JOINT_MOVES) < checks.Z_LIMIT


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("rounds", [12, 0])
def test_quadrature_with_skewed_frames(monkeypatch, rounds, data):
    monkeypatch.setattr(skewed, "MOST_ROUNDS", rounds)
    assert against_quadrature(joint(False), data, free=True, skew=True) < checks.Z_LIMIT


def test_a_dropped_jacobian_of_skewed_frames_is_noticed(monkeypatch):
    monkeypatch.setattr(skewed, "MOST_ROUNDS", 0)
    right = conditionals.backward_pass
    monkeypatch.setattr(conditionals, "backward_pass", lambda *a: (right(*a)[0], 0.0))
    assert geweke(joint(False), "rough path", 2000, 10, 3, skew=True) > 2 * checks.Z_LIMIT
    assert against_quadrature(joint(False), "usual", free=True, skew=True) > checks.Z_LIMIT


def test_a_dropped_jacobian_of_the_funnel_is_noticed(monkeypatch):
    right = Proposal.independent

    def wrong(self, rng, x):
        draw, log_ratio = right(self, rng, x)
        return draw, log_ratio - (draw - x) @ self.slopes[0, 0]

    monkeypatch.setattr(Proposal, "independent", wrong)
    assert geweke(joint(False), "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT


def test_a_dropped_proposal_density_in_the_papers_method_is_noticed(monkeypatch):
    right = paper._propose
    monkeypatch.setattr(paper, "_propose", lambda *a: (right(*a)[0], 0.0))
    assert geweke(paper_sweep, "usual", 1, 1000, 2) > checks.Z_LIMIT


def shape_walk(target):
    def move(rng, state):
        for _ in range(10):
            state = paper.shape_move(rng, state, 3)
        return path_moves.single_site_move(rng, state)

    return move


@pytest.mark.parametrize("faulty", [False, True])
def test_the_papers_step_2_alone(monkeypatch, faulty):
    monkeypatch.setattr(paper, "SHAPE_STEP", 1.0)  # so that a few steps go far
    if faulty:
        monkeypatch.setattr(paper, "probability", lambda x: joint_moves.probability(x / 2))
    assert (geweke(shape_walk, "usual", 1, 4000, 1) > checks.Z_LIMIT) == faulty


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize("log_sigma", [-30.0, -36.0, -40.0, -70.0])
def test_a_path_that_rounding_has_flattened_is_not_taken_for_a_good_fit(skew, log_sigma):
    """The data have no path, so the density is all but flat in a tiny sigma."""
    rng = np.random.default_rng(0)
    target = Toy(2 * rng.exponential(size=(1, 1000)), [(0.7, 0.7), (0.5, 0.5), (0, 1), (1, 1)])
    frame, u = approximator(target, skew).frame, rng.standard_normal(1000)
    with np.errstate(all="ignore"):
        sound, tiny = (frame(np.array([0, 0, x, 0.0])).colour(u) for x in (-15.0, log_sigma))
    assert np.isfinite(sound.log_density)
    assert not tiny.log_density > sound.log_density + 0.01


def test_a_dropped_correction_is_noticed(monkeypatch):
    monkeypatch.setattr(path_moves, "log_correction", lambda state, *rest: np.zeros(state.h.size))
    assert geweke(PATH_MOVES["published mixture"], "tiny", 2000, 10, 6) > 2 * checks.Z_LIMIT
    assert against_quadrature(PATH_MOVES["Gaussian with knots"], "usual", False) > checks.Z_LIMIT


def test_a_dropped_indicator_ratio_is_noticed(monkeypatch):
    monkeypatch.setattr(path_moves.Augmentation, "log_probability_ratio", lambda self, h: 0.0)
    assert geweke(PATH_MOVES["mixture"], "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT


def test_a_dropped_determinant_is_noticed(monkeypatch):
    right = sites.Frame.log_density
    monkeypatch.setattr(
        sites.Frame, "log_density", lambda self, *a: right(self, *a) + self.filtered[1] / 2
    )
    assert geweke(joint(False), "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT
    assert geweke(joint(False), "usual", 1, 2000, 2) > checks.Z_LIMIT


def test_a_dropped_proposal_density_is_noticed(monkeypatch):
    right = proposals.Proposal.independent
    monkeypatch.setattr(Proposal, "independent", lambda *a: (right(*a)[0], np.zeros(len(a[2]))))
    assert geweke(joint(False), "usual", 2000, 10, 6) > 2 * checks.Z_LIMIT


def test_a_wrong_first_variance_in_single_site_moves_is_noticed(monkeypatch):
    right = path_moves._accept_sites

    def wrong(coefficients, *rest):
        right(coefficients[[0, 1, 2, 3, kalman.SIGMA]], *rest)

    monkeypatch.setattr(path_moves, "_accept_sites", wrong)
    assert geweke(PATH_MOVES["single site"], "usual", 2000, 10, 6) > checks.Z_LIMIT
