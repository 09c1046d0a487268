import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform import optimization
from scipy import stats

import pymc_ums as ums
from pymc_ums.many import building, inputs, sampling
from tests.many.models import SHORT, level, series

Y = series(1)["s/0"]
DAYS = pd.date_range("2024", periods=40)
LONG = {"asset": ["A", "B", "A"], "r": [1.0, 2.0, 3.0]}


def fit(function, data, **options):
    fits = ums.fit_many(function, data, cores=1, **SHORT | options)
    assert not fits.errors
    return fits.results


def contained(y):
    with pm.Model() as model:
        data = pm.Data("data", y)
        h = ums.LatentAR1("h", pm.Normal("mu", 0, 20), 0.5, 0.5, shape=data.shape)
        pm.Normal("y", h, 0.5, observed=data)
    return model


def dated(days):
    with pm.Model(coords={"day": days}) as model:
        h = ums.LatentAR1("h", pm.Normal("mu", 0, 20), 0.5, 0.5, dims="day")
        pm.Normal("y", h, 0.5, observed=Y, dims="day")
    return model


def test_groups_and_columns_keep_their_names():
    groups = inputs.by_key(pd.DataFrame(LONG).groupby("asset")["r"])
    assert {key: x.tolist() for key, x in groups.items()} == {"A": [1, 3], "B": [2]}
    groups = inputs.by_key(pl.DataFrame(LONG).group_by("asset"))
    assert {key: x["r"].to_list() for key, x in groups.items()} == {("A",): [1, 3], ("B",): [2]}
    assert list(inputs.by_key(pl.LazyFrame(LONG))) == ["asset", "r"]


def test_a_polars_group_is_found_by_its_tuple_or_its_name(tmp_path):
    groups = pl.DataFrame({"asset": ["A"] * 40, "r": Y}).group_by("asset")
    results = fit(lambda x: level(x["r"].to_numpy()), groups, folder=tmp_path)
    assert results["A"] is results["A",] is results.get("A")
    assert "A" in results and "B" not in results and len(list(tmp_path.iterdir())) == 1


def test_missing_ends_are_dropped_and_gaps_are_left_out():
    padded = pd.Series(np.r_[np.nan, Y, np.nan])
    plain, trimmed = (fit(contained, [x])[0] for x in (Y, padded))
    xr.testing.assert_equal(plain.posterior["mu"], trimmed.posterior["mu"])

    gappy = (padded + 10).mask(padded.index.isin(range(5, 30)))
    trace = fit(contained, [gappy])[0]
    np.testing.assert_array_equal(trace.observed_data["y"], gappy[1:-1])
    assert trace.posterior["mu"].mean().item() == pytest.approx(gappy.mean(), abs=0.4)


@pytest.mark.parametrize("form", [np.array, pd.Series, np.ma.masked_invalid, pl.Series])
def test_a_stand_in_for_a_gap_never_reaches_the_model(form):
    y = np.array([1.0, np.nan, 2.0, 4.0])
    model = building.build(lambda x: contained(100 * np.asarray(x)), form(y))
    np.testing.assert_array_equal(model["data"].get_value(), 100 * y)
    with pytest.raises(ValueError, match="Drop or fill"):
        building.build(lambda x: contained(np.asarray(x) - np.nanmean(x.to_list())), pl.Series(y))


@pytest.mark.parametrize(
    "days",
    [DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), list(DAYS.date), DAYS.astype(str)],
    ids=["zoned", "periods", "dates", "text"],
)
def test_labels_come_back_from_a_folder_as_they_were(days, tmp_path, monkeypatch):
    options = {"folder": tmp_path, "var_names": ["h"], "draws": 2, "tune": 2}
    fresh = fit(lambda _: dated(days), [0], **options)[0]
    monkeypatch.setattr(sampling, "sample", None)
    reread = fit(lambda _: dated(days), [0], **options)[0]
    for group, name in (("posterior", "h"), ("observed_data", "y")):
        xr.testing.assert_equal(reread[group][name], fresh[group][name])
        assert list(reread[group].indexes["day"]) == list(days)


def test_a_reused_step_does_not_hide_falling_dates():
    with pytest.warns(UserWarning, match="1 of 2 fits failed"):
        fits = ums.fit_many(dated, [DAYS, DAYS[::-1]], cores=1, **SHORT)
    assert "order" in fits.errors[1]


def test_a_falling_index_is_noticed():
    with pytest.warns(UserWarning, match="'A', are in falling order"):
        fit(level, pd.DataFrame({"A": Y}, DAYS[::-1]))


@pytest.mark.parametrize(
    "data",
    [
        pd.Series(Y, DAYS[::-1]),
        pd.DataFrame({"y": Y}, DAYS[::-1].to_period("D")),
        pd.DataFrame({"y": Y, "day": DAYS[::-1].astype(str), "expiry": dt.date(2025, 1, 1)}),
        pl.DataFrame({"y": Y, "day": DAYS[::-1].to_numpy()}),
        xr.DataArray(Y, {"day": DAYS[::-1]}),
    ],
)
def test_windows_never_move_back_in_time(data):
    with pytest.raises(ValueError, match=r"not in rising order.*position 1"):
        ums.rolling_forecast(level, data, window=39, cores=1, **SHORT)


def test_windows_of_a_polars_frame_with_a_gap():
    y = np.r_[np.nan, Y[:9]]
    options = SHORT | {"window": 9, "cores": 1, "score_draws": 2}
    frame = pl.DataFrame({"day": DAYS[:10].to_numpy(), "y": y}, nan_to_null=True)
    found = ums.rolling_forecast(lambda x: contained(x["y"].to_numpy()), frame, **options)
    xr.testing.assert_equal(found, ums.rolling_forecast(contained, pd.Series(y), **options))
    assert np.isfinite(found["log_score"]).all()


def test_the_log_likelihood_is_computed_before_the_path_is_dropped():
    options = {"idata_kwargs": {"log_likelihood": True}}
    small, whole = (fit(level, [Y], **options, **x)[0] for x in ({}, {"var_names": None}))
    assert list(small.posterior.data_vars) == ["mu"]
    expected = stats.norm.logpdf(Y, whole.posterior["h"], 0.5)
    np.testing.assert_allclose(small.log_likelihood["y"], expected)


@pytest.mark.parametrize("name", ["freeze_dims_and_data", "freeze_model"])
def test_a_frozen_model_is_fitted_and_left_alone(name):
    if not hasattr(optimization, name):
        pytest.skip("this PyMC lacks it")
    model = getattr(optimization, name)(contained(Y + 5))
    before = dict(model.rvs_to_values)
    trace = fit(lambda x: x, [model])[0]
    assert trace.posterior["mu"].mean().item() == pytest.approx(Y.mean() + 5, abs=0.3)
    assert all(model.rvs_to_values[rv] is value for rv, value in before.items())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drawz": 5}, "`drawz`.*Did you mean `draws`"),
        ({"foldr": "x"}, "`foldr`.*Did you mean `folder`"),
        ({"idata_kwargs": {"loglikelihood": True}}, "`loglikelihood`"),
    ],
)
def test_an_unknown_keyword_is_named_before_any_work(options, message):
    with pytest.raises(TypeError, match=message):
        ums.fit_many(None, [Y], **options)
    with pytest.raises(TypeError, match=message):
        ums.rolling_forecast(None, Y, window=5, **options)
