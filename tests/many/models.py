"""Model functions that a worker process can import."""

import os
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_ums as ums
from tests.analysis.reference import simulate_path

SHORT = {"draws": 20, "tune": 20, "chains": 1, "progressbar": False, "random_seed": 1}
SHORT["compile_kwargs"] = {"mode": "FAST_COMPILE"}


def series(count, n=40):
    rng = np.random.default_rng(0)
    return {
        f"s/{i}": simulate_path(rng, n, 3.0 * i, 0.5, 0.5) + 0.5 * rng.standard_normal(n)
        for i in range(count)
    }


def level(y, prior_sd=20.0):
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu", 0, prior_sd), 0.5, 0.5, shape=len(y))
        pm.Normal("y", h, 0.5, observed=y)
    return model


def dying(marker, parent, y):
    """End the worker that first meets the second series, as running out of memory would."""
    if os.getpid() != parent and 2 < np.mean(y) < 4 and not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return level(y)
