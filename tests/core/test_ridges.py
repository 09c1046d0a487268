import numpy as np
import pytest

from pymc_ums.core.moves import proposals
from pymc_ums.core.settings import RIDGES
from pymc_ums.core.tuning import ridges


def follow(bends, across=True):
    """In each group x is standard normal, and y is normal about ``bend x^2 + x`` with sd 0.1."""
    bends = np.array(bends)

    def objective(values):
        x, y = values.reshape(-1, 2).T
        parts = -0.5 * x**2 - across * 0.5 * ((y - bends * x**2 - x) / 0.1) ** 2
        return np.append(parts, parts.sum())

    index = np.arange(2 * bends.size).reshape(-1, 2)[:, : 1 + across]
    with np.errstate(all="ignore"):
        return ridges.follow(
            objective, np.full(2 * bends.size, 0.4), index, np.full(bends.size, 0.3)
        )


def test_each_group_has_its_own_ridge():
    for bend, ridge in zip([0.0, 0.5], follow([0.0, 0.5]), strict=True):
        mean, covariance = proposals.moments(ridge.mixture)
        np.testing.assert_allclose(mean, [0, bend], atol=0.15)
        np.testing.assert_allclose(covariance, [[1, 1], [1, 1 + 2 * bend**2]], rtol=0.35)
        assert ridge.bend == pytest.approx(0.5 * np.log1p(200 * bend**2), abs=0.25)
        assert (ridge.bend > RIDGES.bent) == (bend > 0)


def test_a_lone_coordinate():
    (ridge,) = follow([0.0], across=False)
    mean, covariance = proposals.moments(ridge.mixture)
    assert (mean.item(), covariance.item()) == pytest.approx((0, 1), abs=0.35)


def test_a_density_that_is_nowhere_finite_has_no_ridge():
    with np.errstate(all="ignore"):
        (ridge,) = ridges.follow(
            lambda values: np.full(2, -np.inf), np.zeros(2), np.array([[0, 1]]), np.ones(1)
        )
    assert ridge.bend == 0
