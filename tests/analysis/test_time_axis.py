import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_ums as ums
from pymc_ums.analysis.fitted.labels import later_dates, local_times, storable
from pymc_ums.reading.dates import as_dates
from pymc_ums.reading.time_axis import check_time_axis
from tests.analysis.reference import trace

DAYS = pd.date_range("2024-01-01", periods=20)
SPELT = {
    "timestamps": DAYS,
    "numpy": DAYS.to_numpy(),
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "periods": DAYS.to_period("D"),
    "dates": DAYS.date,
    "quarters": pd.period_range("2020", periods=20, freq="Q").astype(str),
    **{x: DAYS.strftime(x) for x in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d")},
}

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore:invalid value encountered in cast"),
]


def said(shape, coords=None, on="both", link=lambda h: h, y=None, **options):
    """What the check does with a model: 'error: ...', 'warning: ...' or nothing."""
    dims = tuple(coords or ()) or None
    with pm.Model(coords=coords) as model:
        own = None if on == "y" else dims
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=shape, dims=own, **options)
        y = np.ones(link(np.ones(shape)).shape) if y is None else y
        pm.Normal("y", 0, np.exp(link(h) / 2), observed=y, dims=None if on == "h" else dims)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            check_time_axis(model, h, shape)
        except ValueError as error:
            return f"error: {error}"
    return "".join(f"warning: {x.message}" for x in caught)


@pytest.mark.parametrize("spelling", SPELT)
@pytest.mark.parametrize("on", ["h", "y"])
def test_dates_must_rise(spelling, on):
    days = SPELT[spelling]
    assert not said((20,), {"d": days}, on)
    assert f"error: The dates along 'd' of '{on}' are in falling" in said(
        (20,), {"d": days[::-1]}, on
    )
    swapped = days[np.r_[0, 2, 1, 3:20]]
    assert "out of order" in said((20,), {"d": swapped}, on)


def test_order_is_judged_by_the_state_that_each_observation_sees():
    backwards, week = {"d": DAYS[::-1]}, np.arange(20) // 7
    assert not said((20,), backwards, "y", lambda h: h[::-1])
    assert not said((3,), backwards, "y", lambda h: h[week[::-1]])
    assert not said((7,), {"d": DAYS}, "y", lambda h: h[np.arange(20) % 7])
    assert "falling order" in said((3,), backwards, "y", lambda h: h[week])
    assert "falling order" in said((20,), backwards, "y", y=np.r_[np.nan, np.ones(19)])
    assert "falling order" in said((2, 20), backwards | {"k": [0, 1]}, "y", lambda h: h.T)


def test_ties_restarts_and_summer_time_are_no_error():
    assert not said((40,), {"d": DAYS.repeat(2)})
    stacked = {"d": DAYS.append(DAYS)}
    assert not said((40,), stacked, restart=np.arange(40) == 20)
    assert "at position 20" in said((40,), stacked, restart=np.arange(40) == 21)
    night = pd.date_range("2024-11-03", periods=12, freq="20min", tz="America/New_York")
    assert not said((12,), {"d": night})
    assert said((12,), {"d": night.tz_localize(None)}).startswith("warning")
    assert said((3,), {"year": [2003, 2002, 2001]}).startswith("warning")


@pytest.mark.parametrize(
    ("shape", "coords", "level"),
    [
        ((20, 3), {"d": DAYS, "k": list("ABC")}, "error"),
        ((20, 1), {"d": DAYS, "k": [0]}, "error"),
        ((20, 3), {"d": DAYS, "k": [10107, 14593, 93436]}, "warning"),
        ((5, 9), {"day": range(5), "k": range(9)}, "warning"),
        ((20, 3), {"row": range(20), "k": list("ABC")}, "warning"),
        ((20, 3), None, "warning"),
        ((5, 1), None, "warning"),
        ((3, 20), {"k": list("ABC"), "d": DAYS}, ""),
        ((20, 3), {"day": DAYS, "hour": range(3)}, ""),
        ((600, 6), {"series": range(600), "time": range(6)}, ""),
        ((600, 6), {"a": range(600), "b": range(6)}, ""),
        ((3, 20), None, ""),
        ((1,), None, ""),
    ],
)
@pytest.mark.parametrize("on", ["h", "y"])
def test_only_coordinates_can_prove_a_wrong_axis(shape, coords, level, on):
    message = said(shape, coords, on)
    assert message.partition(":")[0] == level
    assert not level or ("last axis of the path 'h'" in message and "dims=" in message)


@pytest.mark.parametrize("zone", [None, "Europe/London"])
@pytest.mark.parametrize(
    "frequency",
    ["D", "B", "W-WED", "2W", "ME", "MS", "BME", "BMS", "QE", "YS", "SMS", "7min", "36h", "250ms"],
)
def test_plain_frequencies_are_continued_both_ways(frequency, zone):
    whole = pd.date_range("2024-03-15", periods=25, freq=frequency, tz=zone)
    later = later_dates(as_dates(tuple(whole[:12])), 13)
    np.testing.assert_array_equal(later, whole[12:].tz_convert(None) if zone else whole[12:])
    shown = local_times(xr.DataArray(later), 12)
    np.testing.assert_array_equal(shown, whole.tz_localize(None))


def test_periods_and_days_of_the_month_are_continued_but_not_uneven_dates():
    for frequency in ("D", "W", "M", "Q", "Y", "h"):
        whole = pd.period_range("2023-11-30", periods=5, freq=frequency)
        np.testing.assert_array_equal(later_dates(whole[:2], 3), whole[2:].to_timestamp())
    middles = pd.to_datetime([f"2024-{month}-15" for month in range(6, 12)])
    np.testing.assert_array_equal(later_dates(middles[:3], 3), middles[3:])
    for uneven in (DAYS.delete(3), DAYS[:2], DAYS.repeat(2), DAYS.delete(3).to_period("D")):
        assert later_dates(uneven, 2) is None


@pytest.mark.parametrize(("on", "spelling"), [("h", "zoned"), ("y", "dates")])
def test_results_and_plots_keep_the_dates(on, spelling, tmp_path):
    figure = pytest.importorskip("matplotlib.figure").Figure
    days, y = SPELT[spelling], np.linspace(-1, 1, 18)
    with pm.Model(coords={"day": days[:18]}):
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=18, dims="day" if on == "h" else None)
        pm.Normal("y", h, observed=y, dims="day" if on == "y" else None)
        ums.forecast(trace(h=y), 2).to_netcdf(tmp_path / "future.nc")
        summary, residuals = ums.path_summary(trace()), ums.pit_residuals(trace())
    future, stored = xr.load_dataset(tmp_path / "future.nc"), storable(days)
    assert future["y"].dims == ("chain", "draw", "step") and list(future["step"]) == [1, 2]
    np.testing.assert_array_equal(future["time"], stored[18:])
    np.testing.assert_array_equal(summary["time"], stored[:18])
    np.testing.assert_array_equal(residuals["day" if on == "y" else "y_time"], stored[:18])
    past, fan = ums.plot_forecast(future["y"], observed=y[-5:], ax=figure().subplots()).lines
    np.testing.assert_array_equal(np.r_[past.get_xdata(), fan.get_xdata()], DAYS[13:])
    (median,) = ums.plot_path(summary, ax=figure().subplots()).lines
    np.testing.assert_array_equal(median.get_xdata(), DAYS[:18])
