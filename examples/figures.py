"""What the examples' plots share."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pymc_ums as ums

FOLDER = Path("output")


def new_axes(rows=1, columns=1, height=3.2):
    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False).ravel())


def band(ax, x, draws):
    """The median and the central 90% of draws whose last axis runs along ``x``."""
    levels = [0.05, 0.5, 0.95]
    found = np.quantile(np.asarray(draws).reshape(-1, len(x)), levels, axis=0)
    curves = {"mean": ("time", found[1]), "quantiles": (("quantile", "time"), found)}
    ums.plot_path(xr.Dataset(curves, {"quantile": levels}), times=np.asarray(x), ax=ax)


def save(ax, name):
    """Write the figure of ``ax``, with that one's legend."""
    ax.legend(fontsize="small")
    FOLDER.mkdir(exist_ok=True)
    ax.figure.savefig(FOLDER / f"{name}.png", dpi=100)
    print(f"Saved {FOLDER / name}.png")
