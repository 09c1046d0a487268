"""From pm.sample, through netCDF, to every function."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_ums as ums


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_a_reloaded_trace_gives_the_same_results(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2020", periods=60)
    exposure = rng.uniform(1, 3, 60)
    y = rng.poisson(4 * exposure).astype(float)
    y[[3, 59]] = np.nan
    with pytensor.config.change_flags(mode="FAST_RUN"), pm.Model(coords={"day": days}):
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.8, pm.Gamma("sigma", 4, 20), dims="day")
        rate = pm.Data("exposure", exposure, dims="day") * pm.math.exp(h)
        pm.Poisson("y", rate, observed=y, dims="day")
        idata = pm.sample(200, tune=200, chains=2, cores=1, random_seed=1, progressbar=False)
        idata.to_netcdf(str(tmp_path / "trace.nc"))
        loaded = az.from_netcdf(str(tmp_path / "trace.nc"))
        for function, options in [
            (ums.forecast, {"steps": 2, "data": {"exposure": 2.0}, "random_seed": 0}),
            (ums.predictive_log_likelihood, {}),
            (ums.pit_residuals, {"random_seed": 0}),
            (ums.log_marginal_likelihood, {"random_seed": 0}),
            (ums.path_summary, {}),
        ]:
            first, second = (function(x, draws=100, **options) for x in (idata, loaded))
            xr.testing.assert_identical(first, second)
            first.to_netcdf(tmp_path / "result.nc")
        loo = ums.loo_log_likelihood(loaded, draws=100)
    loo.to_netcdf(str(tmp_path / "loo.nc"))
    assert az.loo(az.from_netcdf(str(tmp_path / "loo.nc")), pointwise=True).pareto_k.size == 58
    gap = first["mean"].to_numpy() - idata.posterior["h"].mean(("chain", "draw")).to_numpy()
    assert np.abs(gap / first["sd"]).max() < 0.3
