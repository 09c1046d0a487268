"""The fits in `released/`, which version 0.1.0 wrote under each version of PyMC.

To add the files for another PyMC, run this script with pymc-ums 0.1.0 installed.
"""

from pathlib import Path

import pandas as pd
import pymc as pm
import pytensor

import pymc_ums as ums

FOLDER = Path(__file__).with_suffix("") / f"pymc-{pm.__version__}-pytensor-{pytensor.__version__}"
OPTIONS = {"draws": 5, "tune": 5, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
OPTIONS["compile_kwargs"] = {"mode": "FAST_COMPILE"}
Y = pd.Series([3.0, 1, 0, 2, 5, 1, 1, 4, 2, 7, 1, 2], pd.date_range("2024", periods=12))


def block():
    return pm.Normal("mu", 0, 5), pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 1)


def volatility(y):
    with pm.Model() as model:
        data = pm.Data("returns", y - 2.5)
        h = ums.LatentAR1("h", *block(), shape=data.shape)
        pm.Normal("y", 0, pm.math.exp(h / 2), observed=data)
    return model


def durations(y):
    with pm.Model(coords={"day": y.index}) as model:
        h = ums.LatentAR1("h", *block(), dims="day")
        gamma = pm.Truncated("gamma", pm.Gamma.dist(2, 2), upper=5)
        ums.WeibullDuration("y", h, gamma, resolution=1.0, observed=y, dims="day")
    return model


def hidden_prior(y):
    """Its file's name says nothing of the prior's centre."""
    part = pm.CustomDist.dist(0.0, logp=lambda x, _: -((x - 3) ** 2))
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Mixture("mu", [0.5, 0.5], [part, part]), 0.9, 0.3, shape=len(y))
        pm.Normal("y", h, 1, observed=y)
    return model


def fit(function, folder):
    return ums.fit_many(function, {function.__name__: Y}, folder=folder, **OPTIONS)


def roll(folder):
    return ums.rolling_forecast(volatility, Y, window=11, score_draws=2, folder=folder, **OPTIONS)


if __name__ == "__main__":
    for function in (volatility, durations, hidden_prior):
        assert not fit(function, FOLDER).errors
    roll(FOLDER)
