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


def summary_at(times):
    middle = np.sin(np.arange(len(times)))
    quantiles = (("quantile", "time"), middle + np.arange(-2.0, 3)[:, None])
    coords = {"time": times, "quantile": [0.05, 0.25, 0.5, 0.75, 0.95]}
    return xr.Dataset({"mean": ("time", middle), "quantiles": quantiles}, coords)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_band_breaks_off_over_nights_and_weekends_alone(zone):
    days = pd.bdate_range("2024-01-04", periods=15, tz=zone)
    seconds = np.cumsum(np.random.default_rng(0).exponential(20, 500))
    ticks = [day + pd.Timedelta(34_200 + x, "s") for day in days[:3] for x in seconds]
    for times, pieces in (pd.DatetimeIndex(ticks), 3), (days, 1):
        ax = ums.plot_path(summary_at(np.arange(len(times))), times=times, ax=Figure().subplots())
        assert len(ax.collections[0].get_paths()) == pieces
        assert np.isnan(ax.lines[-1].get_ydata()).sum() == pieces - 1


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_legends_side_by_side_do_not_collide(layout):
    figure = Figure((9, 3), layout=layout)
    axes = figure.subplots(1, 3)
    for ax in axes:
        ums.plot_path(summary_at(np.arange(20)), observed=np.zeros(20), ax=ax)
    figure.draw_without_rendering()
    boxes = [ax.get_legend().get_window_extent() for ax in axes]
    assert boxes[0].x1 < boxes[1].x0
    assert boxes[1].x1 < boxes[2].x0
