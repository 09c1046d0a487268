"""What the examples' plots share."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

FOLDER = Path("output")


def new_axes(rows=1, columns=1, height=3.2):
    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False).ravel())


def band(ax, x, draws):
    """The median and the central 90% of draws whose last axis runs along ``x``."""
    low, middle, high = np.quantile(
        np.asarray(draws).reshape(-1, len(x)), [0.05, 0.5, 0.95], axis=0
    )
    ax.fill_between(x, low, high, alpha=0.3, linewidth=0, label="90% band")
    ax.plot(x, middle, linewidth=1, label="posterior median")


def save(ax, name):
    """Write the figure of ``ax``, with that one's legend."""
    ax.legend(fontsize="small")
    FOLDER.mkdir(exist_ok=True)
    ax.figure.savefig(FOLDER / f"{name}.png", dpi=100)
    print(f"Saved {FOLDER / name}.png")
