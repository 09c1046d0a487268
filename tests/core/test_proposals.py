import numpy as np
import pytest
from scipy import signal, stats

from pymc_ums.core.moves.proposals import Components, Proposal
from pymc_ums.core.tuning import funnels, proposal_fit


def funnel_draws(rng, count):
    driver = rng.standard_normal(count)
    return np.column_stack([3 + np.exp(0.8 * driver) * rng.standard_normal(count), driver])


def test_the_funnel_is_measured_from_the_curvature():
    def objective(values):
        x, driver = values.reshape(-1, 2).T
        parts = -0.5 * (x * np.exp(-np.array([0.8, -0.3]) * driver)) ** 2 - driver**2
        return np.append(parts, parts.sum())

    index, drivers = np.arange(4).reshape(2, 2), np.array([False, True])
    slopes = funnels.measure(objective, np.full(4, 0.3), index, np.full((2, 2), 0.7), drivers)
    np.testing.assert_allclose(slopes, [[[0, 0.8], [0, 0]], [[0, -0.3], [0, 0]]])


@pytest.mark.parametrize("expected", [0.0, 0.8, 1.2])
def test_the_funnel_is_found_and_taken_out(expected):
    draws = funnel_draws(np.random.default_rng(0), 4000)
    funnel, straight = funnels.straighten(
        draws, np.array([False, True]), np.array([[0, expected], [0, 0]])
    )
    np.testing.assert_allclose(funnel.slopes, [[0, 0.8], [0, 0]], atol=0.06)
    assert abs(np.corrcoef(np.abs(straight[:, 0] - 3), straight[:, 1])[0, 1]) < 0.06


def test_two_clusters_get_two_components():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((1000, 2)) + 8 * (rng.random((1000, 1)) < 0.3)
    mixture = proposal_fit.fit(draws, draws.mean(axis=0), np.cov(draws.T))
    assert abs(mixture.weights[mixture.means[:, 0] > 4].sum() - 0.3) < 0.05


def test_a_chain_that_never_moved_still_gives_a_proposal():
    mixture = proposal_fit.fit(np.ones((200, 3)), np.ones(3), np.eye(3))
    assert np.all(np.linalg.eigvalsh(mixture.covariances) > 0)


@pytest.mark.parametrize("d", [1, 3])
def test_an_independent_draw_keeps_a_law_that_is_not_the_proposals(d):
    rng, groups = np.random.default_rng(0), 20_000
    one = Proposal.of(
        [Components(np.ones(1), np.full((1, d), 0.3), 2 * np.eye(d)[None])], [False] * d
    )
    proposal = Proposal(*(x if i == 1 else np.repeat(x, groups, 0) for i, x in enumerate(one)))
    x = rng.standard_normal((groups, d))
    for _ in range(5):
        step, log_ratio = proposal.independent(rng, x)
        log_ratio += 0.5 * (x**2 - (x + step) ** 2).sum(axis=1)
        x = x + step * (log_ratio > -rng.standard_exponential(groups))[:, None]
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("phi", [0.0, 0.5, 0.8])
def test_the_inefficiency_of_an_autoregression(phi):
    x = signal.lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=(4000, 50)), axis=0)
    assert np.median(proposal_fit.inefficiency(x)) == pytest.approx((1 + phi) / (1 - phi), rel=0.15)
