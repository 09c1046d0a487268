import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_ums as ums
from tests.analysis.reference import Quadrature, slow, trace


@pytest.mark.parametrize("filtered", [False, slow(True)])
def test_the_summary_is_that_of_the_mixture_over_draws(filtered, tmp_path):
    y, levels = np.array([0, 0, 7, 1, 0]), [0.001, 0.05, 0.5, 0.9]
    idata = trace(2, mu=0.0)
    idata["mu"][0] = [-1.0, 1.5]
    with pm.Model():
        pm.Poisson("y", pt.exp(ums.LatentAR1("h", pm.Normal("mu"), 0.8, 0.6, shape=5)), observed=y)
        summary = ums.path_summary(idata, quantiles=levels, filtered=filtered)
    h = np.linspace(-8, 6, 1001)
    fit = stats.poisson.logpmf(y[:, None], np.exp(h))
    laws = [Quadrature(h, fit, mu, 0.8, 0.6) for mu in (-1.0, 1.5)]
    mass = np.mean([law.filtered if filtered else law.smoothed for law in laws], axis=0)
    np.testing.assert_allclose(summary["mean"], mass @ h, atol=1e-5)
    np.testing.assert_allclose(summary["sd"] ** 2, mass @ h**2 - (mass @ h) ** 2, atol=1e-5)
    expected = [np.interp(levels, np.cumsum(row) - row / 2, h) for row in mass]
    np.testing.assert_allclose(summary["quantiles"].T, expected, atol=3e-3)
    summary.to_netcdf(tmp_path / "summary.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "summary.nc"), summary)
