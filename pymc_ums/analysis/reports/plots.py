"""Matplotlib pictures of a path, a forecast and residuals."""

import datetime
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from pymc_ums.analysis.fitted.draws import check_count
from pymc_ums.analysis.fitted.labels import local_times, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATA: dict[str, Any] = {"color": "0.55", "linestyle": "none", "marker": "."}
_BLUES = ("#cfe1f0", "#a6c8e3", "#7badd4", "#5897c8")
_PAUSE, _SHORTEST_PAUSE = 6, pd.Timedelta("4h")  # the first in median gaps
_SMALLEST = 1e-16  # a residual of exactly 0 or 1 is drawn at about 8 sds


def plot_path(
    summary: xr.Dataset,
    *,
    observed: Any = None,
    times: Any = None,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a path's median and bands, over the data if given.

    Parameters
    ----------
    summary : xarray.Dataset
        From `path_summary`, for one series. Each pair of quantiles, from the outside in, makes a
        band. The line is the median, or the mean if the median is not there. Both break off where
        dates pause, as trades do overnight.
    observed : array_like, optional
        One value for each state, on the scale of ``transform``.
    times : array_like, optional
        For the horizontal axis. By default the summary's, which are the model's coordinates.
    transform : callable, optional
        A monotone function from the state to the data's scale, such as ``np.exp``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    """
    if not isinstance(summary, xr.Dataset) or "quantiles" not in summary:
        raise TypeError("summary must be the Dataset that ums.path_summary returns.")
    _check_one_series(summary["mean"], "summary", 1)
    x = local_times(summary["time"]) if times is None else _times(times, summary.sizes["time"])
    points = None if observed is None else _along("observed", observed, x.size)
    ax, scale = ax or _new_axes(1)[0], transform or np.asarray
    if points is not None:
        ax.plot(x, points, label="observed", markersize=2.5, **_DATA)
    quantiles = summary["quantiles"].sortby("quantile").transpose("quantile", "time")
    levels, curves = quantiles["quantile"].to_numpy(), scale(quantiles.to_numpy())
    breaks, mean = _breaks(x), scale(summary["mean"].to_numpy())
    x = np.insert(x, breaks, x[breaks - 1])
    _fan(ax, x, levels, np.insert(curves.astype(float), breaks, np.nan, axis=1))
    if 0.5 not in levels:
        ax.plot(
            x,
            np.insert(mean.astype(float), breaks, np.nan),
            color="C0",
            linewidth=1,
            label="mean state",
        )
    ax.set_ylabel("" if transform else summary.attrs.get("path", ""))
    return _finish(ax, x, "time")


def plot_forecast(
    forecast: xr.DataArray,
    *,
    observed: Any = None,
    times: Any = None,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a fan of central forecast intervals, after the latest data if given.

    Parameters
    ----------
    forecast : xarray.DataArray
        One variable of `forecast`, for one series.
    observed : array_like, optional
        The last observations.
    times : array_like, optional
        Those of ``observed``, followed by those of the steps. By default, the forecast's dates if
        it has them, and else steps from the last observation.
    probs : sequence of float
        The probability of each interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    """
    if not isinstance(forecast, xr.DataArray):
        raise TypeError("Give one variable of the forecast, such as forecast['y'].")
    _check_one_series(forecast, "forecast", 3)
    widths = np.atleast_1d(np.asarray(probs, float))
    if not np.all((widths > 0) & (widths < 1)):
        raise ValueError(f"probs is {probs!r}. Give probabilities between 0 and 1.")
    levels = np.unique([0.5, *(0.5 - widths / 2), *(0.5 + widths / 2)])
    curves = forecast.quantile(levels, ("chain", "draw")).to_numpy()
    past, steps = np.asarray([] if observed is None else observed), curves.shape[1]
    if times is None:
        x = _forecast_times(forecast, past.size, steps)
    else:
        x = _times(times, past.size + steps)
    ax = ax or _new_axes(1)[0]
    if past.size:
        ax.plot(x[: past.size], past, label="observed", markersize=5, **_DATA)
    _fan(ax, x[past.size :], levels, curves)
    ax.set_ylabel(str(forecast.name or ""))
    return _finish(ax, x, "step" if times is None else "time")


def plot_residuals(
    residuals: xr.DataArray, *, lags: int = 30, axes: "Sequence[Axes] | None" = None
) -> "Sequence[Axes]":
    """Draw a QQ plot and the autocorrelations of residuals, on the normal scale.

    The grey bands hold 95% of the points, one at a time, if the model is right.

    Parameters
    ----------
    residuals : xarray.DataArray
        One variable of `pit_residuals`, for one series. It is averaged over chains and draws.
    lags : int
        The longest lag.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    """
    if not isinstance(residuals, xr.DataArray):
        raise TypeError("Give one variable of the residuals, such as residuals['y'].")
    check_count("lags", lags)
    residuals = residuals.mean([dim for dim in ("chain", "draw") if dim in residuals.dims])
    _check_one_series(residuals, "residuals", 1)
    uniform = residuals.to_numpy()
    if np.any((uniform < 0) | (uniform > 1)) or (n := np.count_nonzero(~np.isnan(uniform))) < 3:
        raise ValueError("residuals must hold at least 3 values, all between 0 and 1.")
    z = special.ndtri(np.clip(uniform, _SMALLEST, 1 - _SMALLEST))
    axes = _new_axes(2) if axes is None else axes
    qq, correlogram = axes

    ranks = np.arange(1, n + 1)
    low, middle, high = special.ndtri(stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1]))
    qq.fill_between(middle, low, high, color="0.85", linewidth=0)
    qq.plot(middle, middle, color="0.4", linewidth=0.8)
    qq.plot(middle, np.sort(z)[:n], ".", color="C0", markersize=3)
    qq.set(xlabel="normal quantile", ylabel="residual")

    shifts, limit = np.arange(1, min(lags, z.size - 1) + 1), 1.96 / np.sqrt(n)
    correlogram.axhspan(-limit, limit, color="0.85", linewidth=0)
    for nudge, series, label, color in ((-0.2, z, "residuals", "C0"), (0.2, z**2, "squares", "C1")):
        x = np.nan_to_num(series - np.nanmean(series))  # gaps keep their place in time
        heights = [x[k:] @ x[:-k] / (x @ x) for k in shifts]
        correlogram.bar(shifts + nudge, heights, 0.4, label=label, color=color)
    correlogram.margins(y=0.3)
    correlogram.set(xlabel="lag", ylabel="autocorrelation")
    correlogram.legend(frameon=False, ncols=2, loc="upper right")
    return axes


def _new_axes(count: int) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install 'pymc-ums[plot]'.") from error
    return plt.subplots(1, count, figsize=(9, 3.6), layout="constrained", squeeze=False)[1][0]


def _check_one_series(x: xr.DataArray, name: str, ndim: int) -> None:
    if x.ndim != ndim:
        raise ValueError(f"{name} has the dimensions {x.dims}. Select one series with .sel().")


def _along(name: str, values: Any, size: int) -> np.ndarray:
    values = np.asanyarray(values)
    if values.shape != (size,):
        raise ValueError(f"{name} has shape {values.shape}. Give {size} values.")
    return values


def _times(values: Any, size: int) -> np.ndarray:
    """Matplotlib cannot place Periods."""
    values = _along("times", values, size)
    return storable(values) if isinstance(values[0], pd.Period) else values


def _breaks(x: np.ndarray) -> np.ndarray:
    """The positions of the dates that follow a pause."""
    if x.size < 3 or not (x.dtype.kind == "M" or isinstance(x[0], datetime.date)):
        return np.zeros(0, np.intp)
    gaps = pd.Series(pd.to_datetime(x, utc=True)).diff()
    return np.flatnonzero((gaps > _PAUSE * gaps.median()) & (gaps >= _SHORTEST_PAUSE))


def _forecast_times(forecast: xr.DataArray, earlier: int, steps: int) -> np.ndarray:
    for coordinate in forecast.coords.values():
        if (
            "frequency" in coordinate.attrs
            and coordinate.dims == ("step",)
            and "step" in forecast.coords
        ):
            skipped = int(coordinate["step"][0]) - 1  # if the user selected later steps
            dates = local_times(coordinate, earlier + skipped)
            return np.concatenate([dates[:earlier], dates[earlier + skipped :]])
    return np.arange(1 - earlier, steps + 1)


def _fan(ax: "Axes", x: np.ndarray, levels: np.ndarray, curves: np.ndarray) -> None:
    for k in range(levels.size // 2):
        label = f"{100 * levels[k]:.3g}% to {100 * levels[-1 - k]:.3g}%"
        style: dict[str, Any] = {"color": _BLUES[min(k, len(_BLUES) - 1)], "label": label}
        if x.size == 1:
            ax.vlines(x, curves[k], curves[-1 - k], linewidth=8, **style)
        else:
            ax.fill_between(x, curves[k], curves[-1 - k], linewidth=0, **style)
    for median in curves[levels == 0.5]:
        ax.plot(x, median, "C0_" if x.size == 1 else "C0-", linewidth=1, label="median", zorder=3)


def _finish(ax: "Axes", x: np.ndarray, label: str) -> "Axes":
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel(label)
    ax.margins(x=0.01)
    # Above the axes, in as many columns as their width allows.
    style: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "markerscale": 2}
    style |= {"frameon": False, "borderaxespad": 0.0, "handlelength": 1.2, "columnspacing": 1.0}
    for columns in range(5, 0, -1):
        legend = ax.legend(ncols=columns, **style)
        if legend.get_window_extent().width <= ax.get_window_extent().width:
            break
    return ax
