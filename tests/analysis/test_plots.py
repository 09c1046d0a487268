import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_ums as ums

Figure = pytest.importorskip("matplotlib.figure").Figure


def test_the_path_lies_over_the_data_at_its_dates():
    dates, middle = pd.date_range("2020-01-01", periods=3), np.array([0.0, 1, 2])
    quantiles = (("quantile", "time"), [middle - 1, middle, middle + 1])
    summary = xr.Dataset(
        {"mean": ("time", middle), "quantiles": quantiles},
        {"time": dates, "quantile": [0.05, 0.5, 0.95]},
    )
    ax = Figure().subplots()
    assert ums.plot_path(summary, observed=[5, 6, 7], transform=np.exp, ax=ax) is ax
    data, median = ax.lines
    assert list(data.get_ydata()) == [5, 6, 7] and (median.get_xdata() == dates).all()
    np.testing.assert_allclose(median.get_ydata(), np.exp(middle))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], np.exp([-1, 3]))
    with pytest.raises(ValueError, match="Give 3 values"):
        ums.plot_path(summary, observed=[1, 2], ax=ax)


def test_the_fan_follows_the_data():
    draws = np.linspace(0, 1, 101)[None, :, None] * [1, 2]
    forecast = xr.DataArray(draws, dims=("chain", "draw", "step"))
    ax = ums.plot_forecast(forecast, observed=[3, 4], probs=[0.8], ax=Figure().subplots())
    assert [list(line.get_xdata()) for line in ax.lines] == [[-1, 0], [1, 2]]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), [0.1, 0.2, 0.9, 1.8])
    with pytest.raises(ValueError, match="Select one series"):
        ums.plot_forecast(forecast.expand_dims(firm=2), ax=ax)


def test_residuals_are_shown_on_the_normal_scale():
    z = np.append(np.tile([1.0, -1.2, 1.2, -1.0], 25), np.nan)
    residuals = xr.DataArray(stats.norm.cdf(z)[None, None], dims=("chain", "draw", "t"))
    qq, correlogram = ums.plot_residuals(residuals, lags=2, axes=Figure().subplots(1, 2))
    np.testing.assert_allclose(qq.lines[-1].get_ydata(), np.sort(z[:-1]))
    heights = [bar.get_height() for bar in correlogram.containers[0]]
    np.testing.assert_allclose(heights, [-1, 1], atol=0.05)
