import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from pymc_ums import trade_durations

IBM = Path(__file__).parents[3] / "shared" / "data" / "ibm_trades.csv"
HOURS = ("09:30", "16:00")
ZONE = "America/New_York"


def zoned(times):
    return times.dt.tz_localize(ZONE)


def iso(times):
    return [time.isoformat() for time in times]


def arrow(times, dtype):
    pytest.importorskip("pyarrow")
    return times.astype(f"{dtype}[pyarrow]")


FORMS = {
    "pandas s": lambda t: t.dt.as_unit("s"),
    "pandas ns index": lambda t: pd.DatetimeIndex(t).as_unit("ns"),
    "pandas zoned": zoned,
    "pandas east of UTC": lambda t: t.dt.tz_localize("Australia/Sydney"),
    "pandas arrow": lambda t: arrow(zoned(t), f"timestamp[us, tz={ZONE}]"),
    "pandas strings": lambda t: t.astype(str),
    "pandas categories": lambda t: t.astype(str).astype("category"),
    "numpy ms": lambda t: t.to_numpy("datetime64[ms]"),
    "numpy 10 ms": lambda t: t.to_numpy().astype("datetime64[10ms]"),
    "numpy scalars": lambda t: list(t.to_numpy()),
    "numpy strings": lambda t: np.array(iso(t)),
    "xarray": lambda t: xr.DataArray(t.to_numpy()),
    "polars": lambda t: pl.Series(t.to_numpy("datetime64[ns]")),
    "polars zoned": lambda t: pl.Series(t.to_numpy("datetime64[ms]")).dt.replace_time_zone(ZONE),
    "polars strings": lambda t: pl.Series(iso(t)),
    "datetimes": lambda t: [time.to_pydatetime() for time in zoned(t)],
    "datetimes with offsets": lambda t: [dt.datetime.fromisoformat(s) for s in iso(zoned(t))],
    "strings with offsets": lambda t: iso(zoned(t)),
    "strings in UTC": lambda t: [text + "Z" for text in iso(t)],
    "bytes": lambda t: np.array(iso(t), dtype="S"),
    "periods": lambda t: t.dt.to_period("s"),
    "pandas frame": lambda t: zoned(t).to_frame(),
    "polars frame": lambda t: FORMS["polars zoned"](t).to_frame(),
    "numpy column": lambda t: t.to_numpy()[:, None],
    "newest first": lambda t: t[::-1],
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def on_one_day(*clock):
    return [f"2024-01-05 {time}" for time in clock]


@every_form
def test_every_form_over_a_change_of_the_clocks(form):
    friday = ["09:29:59", "09:30:00", "09:30:07", "09:30:07", "16:00:00", "16:00:01"]
    monday = ["09:00:00", "09:31:00", "09:31:02"]
    texts = [f"2024-03-08 {t}" for t in friday] + [f"2024-03-11 {t}" for t in monday]
    times = form(pd.Series(pd.to_datetime(texts)))

    kept = trade_durations(times, hours=HOURS, ties="keep")
    assert kept["duration"].tolist() == [7, 0, 23393, 2]
    assert kept["time_of_day"].tolist() == [34200, 34207, 34207, 34260]
    assert kept["restart"].tolist() == [True, False, False, True]
    assert kept.dtypes.iloc[:3].tolist() == [float, float, bool]
    merged = trade_durations(times, hours=HOURS)
    pd.testing.assert_frame_equal(merged, kept.drop(1).reset_index(drop=True))


@pytest.mark.skipif(not IBM.exists(), reason="the IBM data are absent")
@every_form
def test_ibm_counts(form):
    times = form(pd.read_csv(IBM, parse_dates=["time"])["time"])
    ticks = trade_durations(times, hours=HOURS, ties="keep")
    duration = ticks["duration"]
    assert (len(duration), (duration == 0).sum(), duration.sum()) == (59_838, 6_531, 1_452_125)
    assert duration.max() == 4592
    assert str(ticks["end"][duration.idxmax()]).startswith("1990-11-23 11:15:47")


@pytest.mark.parametrize("form", [lambda t: t, iso])
def test_durations_are_elapsed_time_when_the_clocks_go_back(form):
    times = pd.date_range("2024-11-03 05:15", periods=4, freq="30min", tz="UTC").tz_convert(ZONE)
    ticks = trade_durations(form(times))
    assert ticks["duration"].tolist() == [1800] * 3
    assert (ticks["time_of_day"] / 3600).tolist() == [1.25, 1.75, 1.25]
    assert ticks["end"].tolist() == times[1:].tolist()


def test_offsets_may_be_spelt_differently():
    times = on_one_day("10:00:00Z", "11:00:01+01", "15:30:03+0530", "09:00:06.5-01:00")
    assert trade_durations(times)["duration"].tolist() == [1, 2, 3.5]


@pytest.mark.parametrize("form", [list, lambda t: np.array(t, "datetime64[ns]")])
def test_nanoseconds_count(form):
    times = on_one_day("15:59:59.999999997", "15:59:59.999999998", "16:00", "16:00:00.000000001")
    ticks = trade_durations(form(times), hours=HOURS)
    assert ticks["duration"].tolist() == [1e-9, 2e-9]
    assert ticks["end"][0].nanosecond == 998


def test_numbers_with_a_unit():
    epoch = 1_700_000_000 * 10**9
    assert trade_durations([epoch, epoch + 1], unit="ns")["duration"].tolist() == [1e-9]
    assert trade_durations([10.0, 12.5], unit="s")["duration"].tolist() == [2.5]


def test_days_before_1970_and_in_coarse_units():
    times = np.array(["1500-01-01T23:58", "1500-01-01T23:59", "1500-01-02T00:00"], "M8[m]")
    ticks = trade_durations(times)
    assert (ticks["duration"].tolist(), ticks["time_of_day"].tolist()) == ([60], [86280])


def test_a_lunch_break_separates_sessions():
    times = on_one_day("11:29", "11:30", "12:00", "12:30", "12:32", "12:35")
    ticks = trade_durations(times, hours=[("9:00", "11:30"), (dt.time(12, 30), "24:00")])
    assert ticks["duration"].tolist() == [60, 120, 180]
    assert ticks["restart"].tolist() == [True, True, False]


@pytest.mark.parametrize("times", [[], on_one_day("10:00"), on_one_day("08:00", "08:01")])
@pytest.mark.parametrize("mark", ["price", "volume"])
def test_too_few_trades_give_an_empty_frame(times, mark):
    marks = {mark: np.ones(len(times)), f"{mark}_threshold": 1}
    with pytest.warns(UserWarning, match="No durations are left"):
        ticks = trade_durations(times, hours=HOURS, **marks)
    assert ticks.empty
    assert list(ticks) == ["duration", "time_of_day", "restart", "end"]


SECONDS = [0, 1, 3, 3, 6, 10, 86_400, 86_405, 86_407]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("ties", "expected"), [("keep", [3, 0, 3, 7]), ("merge", [6, 7])])
def test_price_durations(ties, expected, dtype):
    price = np.array([100, 100.05, 100.1, 100, 99.9, 99.95, 50, 50.05, 49.9], dtype)
    ticks = trade_durations(SECONDS, unit="s", ties=ties, price=price, price_threshold=0.1)
    assert ticks["duration"].tolist() == expected
    assert ticks["time_of_day"][ticks["restart"]].tolist() == [0, 0]


@pytest.mark.parametrize(("ties", "expected"), [("keep", [3, 3, 7]), ("merge", [3, 7, 7])])
def test_volume_durations(ties, expected):
    volume = [9, 0.7, 0.1, 0.5, 0.4, 0.4, 9, 0.5, 0.5]
    ticks = trade_durations(SECONDS, unit="s", ties=ties, volume=volume, volume_threshold=0.8)
    assert ticks["duration"].tolist() == expected


def test_a_million_trades_agree_with_a_groupby():
    gaps = np.random.default_rng(0).integers(0, 10**9, 1_000_000)
    times = pd.Series(pd.to_datetime(1_709_800_000 * 10**9 + gaps.cumsum(), utc=True))
    times = times.dt.tz_convert(ZONE)
    inside = times.iloc[pd.DatetimeIndex(times).indexer_between_time(*HOURS)]
    expected = inside.groupby(inside.dt.day).diff().dropna() / pd.Timedelta(1, "s")
    np.testing.assert_array_equal(trade_durations(times, hours=HOURS)["duration"], expected)


TWO = on_one_day("10:00", "10:01")


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([*TWO, TWO[0]], {}, "10:00:00 at position 2.*Sort"),
        ([TWO[0], None], {}, "missing at position 1"),
        (np.array([TWO[0], "NaT"], "M8[s]"), {}, "missing at position 1"),
        (np.ma.array(np.array(TWO, "M8[s]"), mask=[0, 1]), {}, "missing at position 1"),
        (pl.Series([dt.datetime(2024, 1, 5), None]), {}, "missing at position 1"),
        ([TWO[0], "05/01/2024 10:02"], {}, "position 1, which may be.*dayfirst="),
        ([TWO[0] + "Z", ""], {}, "position 1, which is no time"),
        ([TWO[0], TWO[1] + "Z"], {}, "position 1.*every time a zone"),
        ([pd.Timestamp(TWO[0]), pd.Timestamp(TWO[1] + "Z")], {}, "position 1.*every time a zone"),
        ([1, 2], {}, "bare numbers.*unit="),
        (pl.Series([1.5, 2.5]), {}, "bare numbers.*unit="),
        ([1, np.inf], {"unit": "s"}, "infinite at position 1"),
        (TWO, {"unit": "s"}, "not numbers"),
        ([TWO[0], pd.Timestamp(TWO[1])], {}, "mixed values.*position 1"),
        (pd.DataFrame({"date": TWO, "time": TWO}), {}, "one column"),
        (on_one_day("10:03", "10:01", "10:02", "10:00"), {}, "position 2, later.*newest"),
        (["23:59:59", "00:00:02"], {"hours": "continuous"}, "position 1.*their dates"),
        ([1710149400123, 1710149401500], {"unit": "s"}, "year 56162.*unit='ms'.*2024"),
        ([45355.39, 45355.4], {}, "With unit='excel' they start in 2024"),
        (TWO, {"dayfirst": "yes"}, "dayfirst is 'yes'"),
        (TWO, {"ties": "drop"}, "'merge' or 'keep'"),
        (TWO, {"hours": "09:30"}, "Give a pair"),
        (TWO, {"hours": (9.5, 16)}, "holds 9.5"),
        (TWO, {"hours": ("09:30", "25:00")}, "holds '25:00'"),
        (TWO, {"hours": [("18:00", "10:00"), ("09:00", "12:00")]}, "overlap"),
        (TWO, {"hours": [("09:00", "13:00"), ("12:00", "16:00")]}, "later than the one before"),
        (TWO, {"price": [1, 2]}, "go together"),
        (TWO, {"price": [1], "price_threshold": 1}, r"shape \(1,\), but there are 2"),
        (TWO, {"price": [1, None], "price_threshold": 1}, "price is nan at position 1"),
        (TWO, {"volume": [1, -1], "volume_threshold": 1}, "volume is -1.0 at position 1"),
        (TWO, {"volume": [1, 1], "volume_threshold": 0}, "volume_threshold is 0.0"),
    ],
)
def test_bad_input_is_explained(times, options, message):
    with pytest.raises(ValueError, match=message):
        trade_durations(times, **options)


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="day_first"):
        trade_durations(TWO, day_first=True)


@pytest.mark.parametrize("ties", ["keep", "merge"])
@pytest.mark.parametrize("mark", ["price", "volume"])
def test_newest_first_keeps_ties_in_their_true_order(ties, mark):
    rng = np.random.default_rng(0)
    times, values = rng.integers(0, 2, 300).cumsum() * 1000, rng.integers(1, 9, 300)
    options = {"unit": "s", "ties": ties, f"{mark}_threshold": 5}
    pd.testing.assert_frame_equal(
        trade_durations(times[::-1], **{mark: values[::-1]}, **options),
        trade_durations(times, **{mark: values}, **options),
    )


def test_a_continuous_market_has_one_session():
    days = [dt.date(2024, 1, 3), dt.date(2024, 1, 9), dt.date(2024, 2, 1)]
    ticks = trade_durations(days, hours="continuous")
    assert (ticks["duration"] / 86_400).tolist() == [6, 23]
    assert ticks["restart"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("hours", "expected"),
    [
        (("17:00", "16:00"), [range(17), range(17, 41), range(41, 48)]),
        (("5:00 PM", "5:00 PM"), [range(17), range(17, 41), range(41, 48)]),
        (("22:00", "00:00"), [range(22, 24), range(46, 48)]),
        (
            [("21:00", "02:30"), ("09:00", "11:30")],
            [range(3), range(9, 12), range(21, 27), range(33, 36), range(45, 48)],
        ),
    ],
)
def test_sessions_over_midnight(hours, expected):
    ticks = trade_durations(3600 * np.arange(48), unit="s", hours=hours)
    assert ticks["end"].tolist() == [pd.Timestamp(x, unit="h") for s in expected for x in s[1:]]
    assert ticks["restart"].tolist() == [x == s[1] for s in expected for x in s[1:]]
    assert (ticks["duration"] == 3600).all()


DAYS = ["2024-01-03", "2024-01-09", "2024-02-01"]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (DAYS, {}, "no calendar day has two.*continuous"),
        ([*DAYS, "2024-02-01 10:00"], {}, "2 of the 3 gaps.*continuous"),
        (TWO, {"hours": ("11:00", "12:00")}, "0 of 2 times.*10:00:00 to 10:01:00"),
        (TWO[:1] * 2, {}, "all the times are the same"),
        (TWO, {"price": [1, 2], "price_threshold": 5}, "reach price_threshold"),
        ([1710149400, 1710149402], {"unit": "ms"}, "in 1970. With unit='s' they start in 2024"),
        ([93_000 + 100 * (i // 8) + i for i in range(40)], {"unit": "s"}, "HHMMSS"),
        (
            on_one_day("10:00", "10:01", "10:02"),
            {"volume": [100, 1.2, 300], "volume_threshold": 200},
            "If that is 1200",
        ),
        (
            pd.Series(TWO, [1, 0]),
            {"price": pd.Series([1, 3]), "price_threshold": 1},
            "another order",
        ),
    ],
)
def test_a_doubtful_result_says_why(times, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        trade_durations(times, **options)
    assert [x.filename for x in caught] == [__file__]
