"""A spline basis for the pattern of activity over the day."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.linalg import helmert

from pymc_ums.distributions.inputs import as_float_array
from pymc_ums.distributions.validation import refuse


def diurnal_basis(
    time_of_day: ArrayLike, df: int = 8, *, at: ArrayLike | None = None
) -> np.ndarray:
    """Build a cubic spline basis of the time of day.

    Over `time_of_day` the columns have mean 0 and variance 1, and are uncorrelated. So the
    curve ``basis @ beta`` leaves the overall level to ``mu``, and its root mean square is
    the length of ``beta``: independent normal priors suit the coefficients.

    Parameters
    ----------
    time_of_day : array_like
        The time of day of each observation, as a number in any unit. These define the basis:
        its knots are at their quantiles.
    df : int
        The number of columns. 1 gives a line and 2 a parabola.
    at : array_like, optional
        Where to evaluate the basis, if not at `time_of_day`: a plotting grid, or future
        times. Beyond the range of `time_of_day` it keeps its value at the nearer end.

    Returns
    -------
    ndarray
        Of shape (len(at), df), or (len(time_of_day), df).

    Examples
    --------
    >>> basis = diurnal_basis(ticks["time_of_day"])
    >>> grid = np.linspace(9.5, 16, 100) * 3600
    >>> curve = diurnal_basis(ticks["time_of_day"], at=grid) @ beta
    """
    if not isinstance(df, Integral) or df < 1:
        raise ValueError(f"df is {df!r}. Give the number of columns, an integer of at least 1.")
    x = _read_times("time_of_day", time_of_day)
    points = x if at is None else _read_times("at", at)
    spline = _fit_basis(x, int(df))
    return spline(np.clip(points, spline.t[0], spline.t[-1]))


def _fit_basis(x: np.ndarray, df: int) -> BSpline:
    too_few = ValueError(
        f"time_of_day has too few distinct values, or too many alike, for df={df}. Lower df."
    )
    if len(x) <= df:
        raise too_few
    degree = min(3, df)
    breaks = np.quantile(x, np.linspace(0, 1, df - degree + 2))
    if (np.diff(breaks) <= 0).any():
        raise too_few
    knots = np.pad(breaks, degree, mode="edge")
    design = BSpline.design_matrix(x, knots, degree)
    mean = design.sum(axis=0) / len(x)
    covariance = (design.T @ design).toarray() / len(x) - np.outer(mean, mean)

    # The df + 1 B-splines sum to 1. Contrasts remove that direction, and the symmetric root
    # whitens the rest without depending on the signs that LAPACK gives to eigenvectors.
    contrasts = helmert(df + 1).T
    variances, axes = np.linalg.eigh(contrasts.T @ covariance @ contrasts)
    if variances[0] < 1e-10 * variances[-1]:
        raise too_few
    coefficients = contrasts @ (axes / np.sqrt(variances)) @ axes.T
    return BSpline(knots, coefficients - mean @ coefficients, degree)


def _read_times(label: str, times: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(as_float_array(label, times))
    if values.ndim != 1:
        raise ValueError(f"{label} has shape {values.shape}. Give one column of times.")
    refuse(label, values, ~np.isfinite(values), "Give a finite time of day for each row.")
    return values
