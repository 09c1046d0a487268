"""The path's posterior mean and quantiles, from the parameters' draws alone."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from pymc import Model
from scipy.special import ndtri

from pymc_ums.analysis.draws import Trace, check_quantiles
from pymc_ums.analysis.filtering import PathFilter
from pymc_ums.analysis.grid import marginals
from pymc_ums.analysis.labels import zone_of
from pymc_ums.analysis.variables import Variables
from pymc_ums.core.numerics.jit import Array

MOST_EXTREME = 1e-3  # quantile. The filter leaves out a mass of up to 1e-6 in each tail.
# In sds from the mean: close in the bulk, and by Cantelli's inequality past every quantile allowed.
_SCORES = np.sinh(np.linspace(-4.2, 4.2, 161))


def path_summary(
    idata: Trace,
    *,
    model: Model | None = None,
    path: str | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    filtered: bool = False,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Give each state's posterior mean, sd and quantiles.

    The laws of the state at each draw of the parameters are averaged, so a few hundred draws
    give smoother bands than thousands of stored paths.

    Parameters
    ----------
    idata, model, path, draws, progressbar
        As in `predictive_log_likelihood`.
    quantiles : sequence of float
        Probabilities from 0.001 to 0.999.
    filtered : bool
        Condition each state on the observations up to its own time, and not on all of them. The
        parameters still come from ``idata``.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` over time, and ``quantiles`` over (quantile, time). The dimensions of
        a batch come before time.
    """
    levels = check_quantiles(quantiles)
    if np.any((levels < MOST_EXTREME) | (levels > 1 - MOST_EXTREME)):
        raise ValueError(f"quantiles is {quantiles!r}. Keep them from 0.001 to 0.999.")
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    path_filter = PathFilter(variables, variables.structure(path))
    shape = path_filter.target.shape

    mean, squares = np.zeros((2, path_filter.target.marks.size))
    for count, (_, grid) in enumerate(path_filter.run(chosen, "likelihood"), start=1):
        own, variance = marginals.moments(grid, grid.filtered if filtered else grid.smoothed)
        squares += variance + (own - mean) ** 2 * (count - 1) / count
        mean += (own - mean) / count
    sd = np.sqrt(squares / chosen.size)

    # A second pass, since the moments say where to look and the grids are too large to keep.
    points = mean[:, None] + sd[:, None] * _SCORES
    below = np.zeros(points.shape)
    if levels.size:
        for _, grid in path_filter.run(chosen, "likelihood"):
            below += marginals.cdf(grid, grid.filtered if filtered else grid.smoothed, points)
    found = _invert(points, below / chosen.size, levels).reshape(levels.size, *shape)
    dims, coords = path_filter.axes()
    dated = variables.dates(path_filter.path)
    coords["time"] = "time", coords["time"], zone_of(dated.dates if dated else None)
    return xr.Dataset(
        {
            "mean": (dims, mean.reshape(shape)),
            "sd": (dims, sd.reshape(shape)),
            "quantiles": (["quantile", *dims], found),
        },
        coords | {"quantile": levels},
        {"path": path_filter.path.name},
    )


def _invert(points: Array, below: Array, levels: Array) -> Array:
    """Interpolate on the probit scale, where a distribution function is nearly straight."""
    scores, wanted = ndtri(np.clip(below, 1e-12, 1 - 1e-12)), ndtri(levels)
    return np.array([np.interp(wanted, *row) for row in zip(scores, points, strict=True)]).T
