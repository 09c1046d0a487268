"""The skewed approximation against quadrature and finite differences."""

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_ums.core.approximation.skewed import SkewedApproximator
from pymc_ums.core.likelihood.terms import Centre
from tests.core.toy import Toy

Y = np.array([[0.3, 2.5, 1e-8, 40.0, 0.05]])
GRID = np.linspace(-40, 30, 70_001)


def skewed_at(phi, sigma, shape, y=Y):
    """From centres that know nothing of the data's spread."""
    target = Toy(y, [(x, x) for x in (0.2, phi, sigma, shape)])
    centres, values = [Centre(np.log(y.ravel()), np.ones(y.size))], np.zeros(4 * len(y))
    return SkewedApproximator(target, centres, values).at(values)


def white_posteriors(skewed, sigma, shape):
    """With phi = 0, each state's unnormalised density on the grid."""
    log_likelihood = skewed.target.log_likelihood(GRID[:, None], shape)
    return (np.exp(log_likelihood) * stats.norm.pdf(GRID, 0.2, sigma)[:, None]).T


@pytest.mark.parametrize("shape", [0.3, 1.0, 50.0])
def test_innovations_of_independent_states_are_their_exact_quantiles(shape):
    skewed = skewed_at(0.0, 3.0, shape)
    cdfs = integrate.cumulative_trapezoid(white_posteriors(skewed, 3.0, shape), initial=0)
    for level in (0.01, 0.3, 0.5, 0.8, 0.99):
        h = skewed.colour(np.full(Y.size, stats.laplace.ppf(level))).state.h
        reached = [np.interp(x, GRID, cdf / cdf[-1]) for x, cdf in zip(h, cdfs, strict=True)]
        np.testing.assert_allclose(reached, level, atol=0.005)


@pytest.mark.parametrize("shape", [0.3, 1.0, 50.0])
def test_the_evidence_of_independent_states(shape):
    skewed = skewed_at(0.0, 3.0, shape)
    exact = np.log(integrate.trapezoid(white_posteriors(skewed, 3.0, shape), GRID)).sum()
    assert skewed.log_evidence() == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(("phi", "sigma"), [(0.5, 2.0), (-0.9, 0.5), (0.99, 0.05)])
@pytest.mark.parametrize("spread", [0.0, 1.0, 30.0])
def test_whitening_undoes_colouring_even_beyond_the_nodes(phi, sigma, spread):
    skewed = skewed_at(phi, sigma, 1.0, np.tile(Y, (40, 1)))
    there = skewed.colour(spread * np.random.default_rng(0).laplace(size=40 * Y.size))
    back = skewed.whiten(there.state)
    np.testing.assert_allclose(back.u, there.u, atol=1e-7)
    np.testing.assert_allclose(back.log_density, there.log_density, rtol=1e-7)


@pytest.mark.parametrize(("phi", "sigma"), [(0.5, 2.0), (-0.9, 0.5), (0.99, 0.05)])
@pytest.mark.parametrize("spread", [1.0, 10.0])
def test_the_density_is_the_posteriors_times_the_jacobian(phi, sigma, spread):
    skewed, u = skewed_at(phi, sigma, 1.0), spread * np.random.default_rng(1).laplace(size=Y.size)
    point, steps = skewed.colour(u), 1e-6 * np.eye(Y.size)
    jacobian = [(skewed.colour(u + e).state.h - skewed.colour(u - e).state.h) / 2e-6 for e in steps]
    h = point.state.h
    prior = skewed.model.prior.log_density(h)
    exact = prior + skewed.target.log_likelihood(h, 1.0).sum() + np.linalg.slogdet(jacobian)[1]
    in_u_alone = stats.laplace.logpdf(u).sum() - Y.size * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(point.log_density + in_u_alone, exact, atol=1e-5, rtol=1e-9)


@pytest.mark.parametrize("shape", [1e3, 1e5, 1e7])
def test_a_shape_far_from_the_typical_one(shape):
    """So large that y is exp(h), to within 1 / sqrt(shape)."""
    exact = stats.lognorm.logpdf(Y, 6.0, scale=np.exp(0.2)).sum()
    assert skewed_at(0.0, 6.0, shape).log_evidence() == pytest.approx(exact, abs=0.01)


def test_a_series_does_not_depend_on_the_others():
    u = np.random.default_rng(0).laplace(size=2 * Y.size)
    alone = skewed_at(0.5, 2.0, 1.0).colour(u[: Y.size])
    skewed = skewed_at(0.5, 2.0, 1.0, np.vstack([Y, 1e3 * Y[:, ::-1]]))
    skewed.target.high[3] = 1e9  # the second series then needs more rounds than the first
    both = skewed.approximator.at(np.array([0, 0, 0, -800, 0, 0, 0, 0.0])).colour(u)
    np.testing.assert_allclose(both.state.h[: Y.size], alone.state.h, rtol=1e-10)
    np.testing.assert_allclose(both.log_density[:1], alone.log_density, rtol=1e-10)
