import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

from pymc_ums import ExponentialDuration, GammaDuration, LatentAR1, WeibullDuration
from pymc_ums.distributions.validation import check_durations

IBM = Path(__file__).parents[3] / "shared" / "data" / "ibm_adjusted_durations.csv"


@pytest.mark.parametrize("as_data", [False, True])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, -2, 0], "-2.0 at position 1.*sort"),
        ([1, 2, np.inf], "inf at position 2.*Censored"),
        ([0, -1, 1], "0.0 at position 0.*resolution="),
        ([[1, 1], [0, 1]], r"0.0 at position \(1, 0\)"),
    ],
)
def test_the_first_bad_duration_is_named(y, message, as_data):
    with pm.Model(), pytest.raises(ValueError, match=f"'y'.*{message}"):
        ExponentialDuration("y", 0, observed=pm.Data("data", y) if as_data else y)


def test_zeros_pass_only_where_there_is_a_resolution():
    check_durations("y", np.array([0, np.nan, 1]), 1.0)
    with pytest.raises(ValueError, match="position 2"):
        check_durations("y", np.array([0, np.nan, 0]), np.array([1.0, 0.0, 0.0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"zeta": 0}, "zeta is 0.0"),
        ({"zeta": [1, -1, 1]}, "zeta is -1.0 at position 1"),
        ({"resolution": 0}, "resolution is 0.0.*None"),
        ({"resolution": [1, 1]}, r"resolution has shape \(2,\)"),
        ({"log_mean": np.zeros(4)}, r"log_mean has shape \(4,\).*\(3,\)"),
        ({"log_mean": np.zeros((3, 1))}, r"log_mean has shape \(3, 1\)"),
        ({"dims": "time"}, r"observed has shape \(3,\).*\(4,\)"),
        ({"observed": np.arange(3).astype("m8[s]")}, "Divide time differences by a unit"),
        ({"observed": ["a", "b", "c"]}, "numbers only"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pm.Model(coords={"time": range(4)}), pytest.raises(ValueError, match=f"'y'.*{message}"):
        GammaDuration("y", **{"log_mean": 0, "zeta": 1, "observed": [1, 2, 3]} | change)


def test_lengths_are_compared_through_data_and_expressions():
    with pm.Model(coords={"time": range(4)}):
        h = LatentAR1("h", pm.Flat("mu"), 0.5, 1, dims="time")
        with pytest.raises(ValueError, match=r"log_mean has shape \(4,\).*\(3,\)"):
            ExponentialDuration("y", 2 * h + 1, observed=pm.Data("data", [1, 2, 3]))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        np.float32,
        pd.Series,
        lambda x: pd.Series(x, dtype="Int64"),
        xr.DataArray,
        pl.Series,
        lambda x: pm.Data(f"data{x[0]}", np.array(x)),
    ],
)
def test_containers_agree_with_float64(convert):
    with pm.Model() as model:
        WeibullDuration("y", convert([2, 1, 0]), 1, observed=convert([1, 3, 7]))
    expected = stats.expon.logpdf([1, 3, 7], scale=np.exp([2, 1, 0])).sum()
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        np.array([1, np.nan, 3]),
        np.ma.masked_less([1, -9, 3], 0),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype="Float64"),
        xr.DataArray([1, np.nan, 3]),
        pl.Series([1, None, 3]),
    ],
)
def test_every_kind_of_null_is_imputed(y):
    before = repr(y)
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        ExponentialDuration("y", 0, observed=y)
    np.testing.assert_array_equal(model.rvs_to_values[model["y_observed"]].data, [1, 3])
    assert repr(y) == before


def test_the_model_keeps_its_own_copy_of_the_data():
    y = np.array([1.0, 2.0])
    with pm.Model() as model:
        rv = ExponentialDuration("y", 0, observed=y)
    y[0] = 5
    np.testing.assert_array_equal(model.rvs_to_values[rv].data, [1, 2])


def declare_strictly(y, **kwargs):
    with pm.Model(), warnings.catch_warnings(action="error"):
        ExponentialDuration("y", 0, observed=y, **kwargs)


@pytest.mark.parametrize("step", [1, 0.1])
def test_coarse_rounding_is_reported(step):
    ticks = np.ceil(np.random.default_rng(0).exponential(10, 500))
    y = np.diff(34200 + np.cumsum(ticks) * step)
    with pytest.raises(UserWarning, match=f"'y'.*`resolution={step}`"):
        declare_strictly(y)
    declare_strictly(y, resolution=step, merged=True)


def test_fine_rounding_is_not_reported():
    y = np.random.default_rng(0).exponential(1000, 20_000)
    declare_strictly(y)
    declare_strictly(np.ceil(y))


@pytest.mark.skipif(not IBM.exists(), reason="the IBM data are absent")
def test_adjusted_ibm_durations_are_not_reported():
    declare_strictly(np.loadtxt(IBM, skiprows=1))
