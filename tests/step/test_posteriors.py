"""Whole models through ``pm.sample``, against quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ums as ums
from tests import checks
from tests.families.test_exactness import weibull
from tests.step.models import QUIET, draws

RANGES = [(-1.0, 1.0), (-0.5, 0.9), (0.5, 1.5), (0.5, 2.0)]
NAMES = ["mu", "phi", "sigma", "shape"]
Y = np.array([0.3, 2.5, 0.8, 0.05])


def parameters(**options):
    return [
        pm.Uniform(name, *limits, **options) for name, limits in zip(NAMES, RANGES, strict=True)
    ]


def sample(step=None, tune=300, draws=3000):
    return pm.sample(draws, tune=tune, step=step, chains=1, random_seed=0, **QUIET)


def table(idata, names=(*NAMES, "h"), row=...):
    return checks.with_squares(np.column_stack([draws(idata, name)[0][:, row] for name in names]))


def exact(y):
    return _exact(y.tobytes())


@cache
def _exact(data):
    y = np.frombuffer(data)
    return checks.quadrature(
        lambda h, s: np.nan_to_num(weibull(h, s).logpdf(y), neginf=-1e4), len(y), RANGES
    )


BESIDE = {
    "Metropolis after": lambda h, a, s: [ums.UnifiedMixtureStep([*a, h]), pm.Metropolis([s])],
    "Slice before": lambda h, a, s: [pm.Slice([s]), ums.UnifiedMixtureStep([h, *a])],
    "NUTS before": lambda h, a, s: [pm.NUTS([*a, s]), ums.UnifiedMixtureStep([h])],
    "NUTS after paper": lambda h, a, s: [
        ums.UnifiedMixtureStep([*a, h], method="paper"),
        pm.NUTS([s]),
    ],
}


@pytest.mark.parametrize("name", BESIDE)
@pytest.mark.quick_for("Slice")
def test_beside_other_steps(name):
    with pm.Model():
        *alpha, shape = parameters()
        h = ums.LatentAR1("h", *alpha, shape=4)
        ums.WeibullDuration("y", h, shape, observed=Y)
        assert (
            checks.worst_z(table(sample(BESIDE[name](h, alpha, shape))), exact(Y)) < checks.Z_LIMIT
        )


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize(("n", "tune"), [(1, 300), (2, 300), (4, 0)])
@pytest.mark.usefixtures("long_shape_steps")
@pytest.mark.quick_for("4-0")
def test_short_paths_and_no_tuning(n, tune, method):
    with pm.Model():
        *alpha, shape = parameters()
        ums.WeibullDuration("y", ums.LatentAR1("h", *alpha, shape=n), shape, observed=Y[:n])
        idata = sample(ums.UnifiedMixtureStep(method=method), tune)
    assert checks.worst_z(table(idata), exact(Y[:n])) < checks.Z_LIMIT


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "way",
    [
        "imputed",
        "imputed by PyMC's Weibull",
        pytest.param("imputed by Slice", marks=pytest.mark.slow),
        "data",
        "index",
    ],
)
@pytest.mark.quick_for("data", "index")
def test_missing_values(way):
    y = np.array([0.3, np.nan, 0.8, 0.05])
    with pm.Model():
        *alpha, shape = parameters()
        h, step = ums.LatentAR1("h", *alpha, shape=4), None
        if way == "index":
            ums.WeibullDuration("y", h[pm.Data("at", [0, 2, 3])], shape, observed=y[[0, 2, 3]])
        elif way == "data":
            pm.Weibull("y", shape, pt.exp(h - pt.gammaln(1 + 1 / shape)), observed=pm.Data("d", Y))
            pm.set_data({"d": y})
        elif way == "imputed by PyMC's Weibull":
            scale = pt.exp(h - pt.gammaln(1 + 1 / shape))
            pm.Weibull("y", shape, scale, observed=np.ma.masked_invalid(y))
        else:
            ums.WeibullDuration("y", h, shape, observed=y)
        if way == "imputed by Slice":
            step = pm.Slice([pm.modelcontext(None)["y_unobserved"]])
        idata = sample(step)
    assert checks.worst_z(table(idata), exact(y)) < checks.Z_LIMIT
    if way.startswith("imputed"):
        law = weibull(draws(idata, "h")[0, :, 1], draws(idata, "shape")[0])
        uniforms = law.cdf(draws(idata, "y")[0, :, 1])[:, None]
        assert checks.worst_z(checks.with_squares(uniforms), [1 / 2, 1 / 3]) < checks.Z_LIMIT


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("imputer", ["ours", pytest.param("Slice", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_missing_rounded_duration_beside_another_step(imputer):
    y = np.array([0, np.nan, 3, 1])
    with pm.Model() as model:
        *alpha, shape = parameters()
        ums.WeibullDuration(
            "y", ums.LatentAR1("h", *alpha, shape=4), shape, resolution=1, observed=y
        )
        idata = sample(pm.Slice([shape] + [model["y_unobserved"]] * (imputer == "Slice")))

    def log_likelihood(h, s):
        mass = weibull(h, s).sf(y - 0.5) - weibull(h, s).sf(y + 0.5)
        return np.log(np.nan_to_num(mass, nan=1) + 1e-300)

    assert (
        checks.worst_z(table(idata), checks.quadrature(log_likelihood, 4, RANGES)) < checks.Z_LIMIT
    )


def test_two_observed_variables_and_several_observations_to_a_state():
    index, counts = np.array([3, 0, 0, 3, 3]), np.array([0, 4, 2, 1, 0])
    with pm.Model():
        *alpha, shape = parameters()
        h = ums.LatentAR1("h", *alpha, shape=4)
        ums.WeibullDuration("y", h, shape, observed=Y)
        pm.Poisson("counts", pt.exp(-h[index]), observed=counts)
        idata = sample()

    def log_likelihood(h, s):
        return weibull(h, s).logpdf(Y) + stats.poisson.logpmf(counts, np.exp(-h)) @ np.eye(4)[index]

    assert (
        checks.worst_z(table(idata), checks.quadrature(log_likelihood, 4, RANGES)) < checks.Z_LIMIT
    )


@pytest.mark.slow
def test_a_batch_of_series():
    panel = np.array([Y, 5 * Y[::-1]])
    with pm.Model():
        mu, phi, sigma, shape = parameters(shape=2)
        h = ums.LatentAR1("h", mu[:, None], phi, sigma, shape=(2, 4))
        ums.WeibullDuration("y", h, shape[:, None], observed=panel)
        idata = sample()
    for row, y in enumerate(panel):
        assert checks.worst_z(table(idata, row=row), exact(y)) < checks.Z_LIMIT


def gaussian_posterior(mean, covariance, design, y, noise):
    """Means and mean squares of x, where y is design @ x plus noise."""
    gain = (
        covariance
        @ design.T
        @ np.linalg.inv(design @ covariance @ design.T + noise**2 * np.eye(len(y)))
    )
    mean = mean + gain @ (y - design @ mean)
    return np.append(mean, mean**2 + np.diag(covariance - gain @ design @ covariance))


def ar_covariance(phi, sigma, n):
    return sigma**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("route", ["direct", pytest.param("chosen", marks=pytest.mark.slow)])
@pytest.mark.quick_for("True")
def test_a_hierarchy_against_dense_algebra(request, route, centred):
    if route == "direct":
        request.getfixturevalue("direct_route")
    y = np.array([Y, Y + 2, -Y])
    with pm.Model():
        top = pm.Normal("top", 0, 2)
        mu = (
            pm.Normal("mu", top, 1, shape=3)
            if centred
            else pm.Deterministic("mu", top + pm.Normal("z", shape=3))
        )
        pm.Normal("y", ums.LatentAR1("h", mu[:, None], 0.5, 0.3, shape=(3, 4)), 0.2, observed=y)
        idata = sample()
    loadings = np.vstack(
        [[1, 0, 0, 0], *(np.repeat(np.c_[np.ones(3), np.eye(3)], k, 0) for k in (1, 4))]
    )
    covariance = loadings @ np.diag([4, 1, 1, 1]) @ loadings.T
    covariance[4:, 4:] += np.kron(np.eye(3), ar_covariance(0.5, 0.3, 4))
    expected = gaussian_posterior(np.zeros(16), covariance, np.eye(16)[4:], y.ravel(), 0.2)
    found = np.column_stack(
        [draws(idata, name)[0].reshape(3000, -1) for name in ("top", "mu", "h")]
    )
    assert checks.worst_z(checks.with_squares(found), expected) < checks.Z_LIMIT


def test_a_walk_and_a_path_with_restarts_against_dense_algebra():
    with pm.Model():
        walk = pm.GaussianRandomWalk("walk", 0.2, 0.5, init_dist=pm.Normal.dist(1, 2), shape=4)
        h = ums.LatentAR1("h", 0, 0.8, 0.4, restart=[0, 0, 1, 0])
        pm.Normal("y", walk - 2 * h, 0.7, observed=Y)
        idata = sample(ums.UnifiedMixtureStep())
    covariance, t = np.zeros((8, 8)), np.arange(4)
    covariance[:4, :4] = 4 + 0.25 * np.minimum.outer(t, t)
    covariance[4:, 4:] = np.kron(np.eye(2), ar_covariance(0.8, 0.4, 2))
    design = np.hstack([np.eye(4), -2 * np.eye(4)])
    expected = gaussian_posterior(np.append(1 + 0.2 * t, np.zeros(4)), covariance, design, Y, 0.7)
    assert checks.worst_z(table(idata, ["walk", "h"]), expected) < checks.Z_LIMIT
