import numpy as np
import pytest
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.likelihood.forms import Kernel


def density(mixture, x):
    return stats.norm.pdf(x[:, None], mixture.means, mixture.sds) @ mixture.weights


@pytest.mark.parametrize(("a", "b", "c"), [(1, 1, 1), (2, 3, -1), (2, 2e-200, -0.5), (4, 1e200, 2)])
def test_unified_mixture_is_close_to_the_kernel(a, b, c):
    z = np.linspace(-15, 4, 2000)
    exact = stats.loggamma.pdf(z, a / 2)
    ours = density(ums.unified_mixture(a, b, c), (z - np.log(b / 2)) / c) / abs(c)
    assert np.max(np.abs(ours - exact)) < 0.01 * exact.max()


def test_unified_mixture_gives_the_published_constants_and_broadcasts():
    mixture = ums.unified_mixture([1, 2], 1, 1)
    assert mixture.weights.shape == (2, 10)
    first = mixture.weights[0, 0], mixture.means[0, 0], mixture.sds[0, 0] ** 2
    np.testing.assert_allclose(first, [0.00609, 1.92677, 0.11265])


@pytest.mark.parametrize(
    ("arguments", "name"), [((np.nan, 1, 1), "a"), ((1, 0, 1), "b"), ((1, 1, 0), "c")]
)
def test_unified_mixture_refuses(arguments, name):
    with pytest.raises(ValueError, match=f"^{name} is"):
        ums.unified_mixture(*arguments)


def test_refitted_mixtures_are_accurate_at_every_shape():
    table = mixtures.REFITTED
    for nu in np.geomspace(0.05, 1000, 300):
        x = stats.loggamma.ppf((np.arange(4000) + 0.5) / 4000, nu)
        row = table.rows(nu)
        height, mean, precision = table.components[row].T
        log_g = special.logsumexp(height * np.log(2) - precision * (x[:, None] - mean) ** 2 / 2, 1)
        assert np.std(table.summary[row, 0] * x - np.exp(x) - log_g) < 6e-3, nu


@pytest.mark.parametrize("table", [mixtures.PUBLISHED, mixtures.REFITTED], ids=["paper", "refit"])
@pytest.mark.parametrize("varying", [False, True])
def test_indicators_are_drawn_with_the_probabilities_reported(table, varying):
    size, rng = 200_001, np.random.default_rng(0)
    nu = np.where(np.arange(size) % 2, 0.1, 3.0) if varying else 3.0
    eta, pseudo = np.full(size, 0.3), Diagonal(np.zeros(size), np.zeros(size))
    arguments = table, table.rows(nu), Kernel(nu, -2.0, 1.0)
    drawn, log_p = mixtures.draw_indicators(*arguments, eta, eta, rng.random(size), pseudo)
    again = mixtures.indicator_log_probability(*arguments, eta, drawn)
    np.testing.assert_allclose(again, log_p, atol=1e-14)

    height, mean, precision = table.components[table.rows(3.0)].T
    expected = special.softmax(height * np.log(2) - precision * (0.4 - mean) ** 2 / 2)
    np.testing.assert_allclose(np.exp(log_p[::2]), expected[drawn[::2]], rtol=2e-4)
    counts = np.bincount(drawn[::2], minlength=expected.size)
    assert np.all(
        np.abs(counts - expected * counts.sum()) <= 4 * np.sqrt(expected * counts.sum()) + 1
    )


def test_published_sites_are_the_papers_components():
    table, eta, site = mixtures.PUBLISHED, np.zeros(500), Diagonal(np.zeros(500), np.zeros(500))
    uniforms = np.linspace(0, 0.999, 500)
    arguments = table, table.rows(2.0), Kernel(2.0, -0.7, np.log(1.5)), eta, eta, uniforms
    drawn, _ = mixtures.draw_indicators(*arguments, site)
    mixture = ums.unified_mixture(4.0, 3.0, -0.7)
    np.testing.assert_allclose(site[0] ** -0.5, mixture.sds[drawn])
    np.testing.assert_allclose(site[1] / site[0], mixture.means[drawn])
