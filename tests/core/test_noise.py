import numpy as np
import pytest
from scipy import stats

from pymc_ums.core.numerics import noise

LAWS = {"uniform": noise.uniforms, "norm": noise.normals}


@pytest.mark.parametrize("law", LAWS)
def test_a_long_vector_is_a_sample_of_its_law(law):
    x = LAWS[law](np.random.default_rng(0), 2_000_001)
    u = getattr(stats, law).cdf(x)
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    for tail in (u, 1 - u):
        assert stats.binomtest(np.count_nonzero(tail < 1e-4), u.size, 1e-4).pvalue > 1e-3
    for lag in (1, 2, u.size // 2):  # the last pairs the two numbers of one radius
        counts = np.histogram2d(u[:-lag], u[lag:], 20, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("size", [1, 2, 5])
def test_short_vectors_are_independent_within_and_between_calls(law, size):
    rng = np.random.default_rng(0)
    x = np.reshape([LAWS[law](rng, size) for _ in range(20_000)], (-1, 2 * size))
    u = getattr(stats, law).cdf(x)
    assert stats.kstest(u, "uniform").pvalue.min() > 1e-4
    correlations = np.corrcoef(np.hstack([u, np.abs(u - 0.5)]).T) - np.eye(4 * size)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(u))


def test_the_generator_is_the_only_state():
    first, again = (noise.normals(np.random.default_rng(3), 100) for _ in range(2))
    assert np.array_equal(first, again)
