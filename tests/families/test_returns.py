"""An `AssetReturn` with no leverage, through the step and the analysis."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ums as ums
from tests import checks
from tests.families.test_durations import read
from tests.families.test_exactness import RETURNS, Case, Chain
from tests.step.models import QUIET

CASES = {
    "normal": Case(
        lambda h, s, **y: ums.AssetReturn("y", h, mean=s, **y),
        lambda h, s: stats.norm(s, np.exp(h / 2)),
        RETURNS,
        (0.9, 1.5),
    ),
    "student": Case(
        lambda h, s, **y: ums.AssetReturn("y", h, nu=s, **y),
        lambda h, s: stats.t(s, 0, np.exp(h / 2) * np.sqrt(1 - 2 / s)),
        RETURNS,
        (2.5, 8),
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_reading_matches_scipy(name):
    case, h = CASES[name], np.linspace(-2, 4, 7)[:, None]
    with pm.Model():
        path = ums.LatentAR1("h", 0, 0.5, 1, shape=4)
        log_density, cdf = read(case.declare(path, 3.5), path, case.y)
    np.testing.assert_allclose(log_density(h), case.log_likelihood(h, 3.5))
    np.testing.assert_allclose(cdf(h)[0], case.law(h, 3.5).cdf(case.y))


@pytest.mark.slow
def test_quadrature_and_geweke():
    chain = Chain(CASES["student"], "adaptive")
    assert chain.quadrature_z(3000) < checks.Z_LIMIT
    assert chain.geweke_z(400) < checks.Z_LIMIT


@pytest.mark.slow
def test_forecasts_and_residuals():
    rng, law = np.random.default_rng(0), CASES["student"].law
    y = law(checks.draw_path(rng, 0.0, 0.8, 0.4, 500), 3.0).rvs(random_state=rng)
    with pm.Model():
        ums.AssetReturn("y", ums.LatentAR1("h", 0, 0.8, 0.4, shape=500), nu=3, observed=y)
        idata = pm.sample(1000, tune=50, chains=1, random_seed=0, **QUIET)
        ahead = ums.forecast(idata, 1, random_seed=0, progressbar=False)
        residuals = ums.pit_residuals(idata, draws=2, progressbar=False)["y"].values
    for uniforms in (residuals, law(ahead["h"].values, 3.0).cdf(ahead["y"].values)):
        assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3
