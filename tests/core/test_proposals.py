import numpy as np

from pymc_ums.core.tuning import proposal_fit


def funnel_draws(rng, count):
    driver = rng.standard_normal(count)
    return np.column_stack([3 + np.exp(0.8 * driver) * rng.standard_normal(count), driver])


def test_the_funnel_is_found_and_taken_out():
    draws = funnel_draws(np.random.default_rng(0), 4000)
    funnel, straight = proposal_fit.straighten(draws, np.array([False, True]))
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
