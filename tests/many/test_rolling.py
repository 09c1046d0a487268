import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_ums as ums
from tests.analysis.reference import ar1_covariance, conditional, slow
from tests.many.models import SHORT, level, series

Y = series(1, 14)["s/0"]
FRAME = pd.DataFrame(
    {"y": Y + np.arange(14), "x": np.arange(14.0)}, pd.date_range("2020", periods=14)
)


def known(rows):
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0.0, 0.8, 0.5, shape=len(rows))
        pm.Normal("y", h + pm.Data("x", rows["x"]), 0.5, observed=rows["y"])
    return model


@pytest.mark.parametrize("expanding", [False, slow(True)])
def test_scores_and_quantiles_are_the_gaussian_ones(expanding, tmp_path):
    options = SHORT | {"window": 6, "steps": 2, "stride": 5, "expanding": expanding, "cores": 1}
    options |= {"draws": 600, "score_draws": 1, "quantiles": [0.2, 0.5], "folder": tmp_path}
    found = ums.rolling_forecast(known, FRAME, **options)
    assert (found["origin"] == FRAME.index[[5, 10]]).all()
    assert found["y"].dims == ("origin", "step", "quantile")
    covariance, y = ar1_covariance(14, 0.8, 0.5) + 0.25 * np.eye(14), FRAME["y"].to_numpy()
    for i, end in enumerate([6, 11]):
        for k in range(2):
            seen = range(0 if expanding else end - 6, end)
            law = conditional(np.arange(14), covariance, y, end + k, seen)
            assert found["log_score"][i, k].item() == pytest.approx(
                law.logpdf(y[end + k]), abs=1e-6
            )
            assert found["y_observed"][i, k] == y[end + k]
            np.testing.assert_allclose(found["y"][i, k], law.ppf([0.2, 0.5]), atol=0.2)
    xr.testing.assert_identical(ums.rolling_forecast(known, FRAME, **options), found)
    found.to_netcdf(tmp_path / "all.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "all.nc"), found)


def test_scores_average_over_the_posterior_and_a_failed_window_is_kept():
    y = np.append(np.inf, Y)
    options = SHORT | {"draws": 300, "tune": 100, "window": 10, "stride": 4, "cores": 1}
    with pytest.warns(UserWarning, match="1 of 2 fits failed"):
        found = ums.rolling_forecast(level, y, **options)
    assert np.isnan(found["log_score"].sel(origin=9)).all()
    assert "Variable 'y'" in found["error"].item(0) and found["error"].item(1) == ""
    covariance = 400 + ar1_covariance(15, 0.5, 0.5) + 0.25 * np.eye(15)
    expected = conditional(np.zeros(15), covariance, y, 14, range(4, 14)).logpdf(y[14])
    assert found["log_score"].sel(origin=13).item() == pytest.approx(expected, abs=0.1)


@pytest.mark.filterwarnings("ignore:1 of 1 fits failed")
def test_a_model_that_looks_ahead_is_refused():
    with pytest.raises(ValueError, match="later rows change the model"):
        ums.rolling_forecast(lambda y: level(y - y.mean()), Y, window=13, cores=1, **SHORT)
