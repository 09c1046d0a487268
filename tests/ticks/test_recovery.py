"""From rounded timestamps back to the parameters and the diurnal curve that made them."""

import importlib
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_ums as ums
from tests.step.models import QUIET, draws


def test_recovery_from_whole_seconds(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    example = importlib.import_module("trades")
    ticks = ums.trade_durations(example.simulate_times(days=1), hours=example.HOURS, ties="keep")
    assert 2.5 < ticks["duration"].mean() < 3.5
    with example.tick_model(ticks):
        idata = pm.sample(400, tune=200, chains=1, var_names=example.NAMES, random_seed=0, **QUIET)

    for name, widest in (("phi", 0.02), ("sigma", 0.025), ("gamma", 0.015)):
        x = draws(idata, name)
        assert abs(x.mean() - example.TRUTH[name]) < 3.5 * x.std() < 3.5 * widest, name
    grid = np.linspace(example.OPEN, example.CLOSE, 20)
    basis = ums.diurnal_basis(ticks["time_of_day"], at=grid)
    curves = draws(idata, "mu")[0, :, None] + draws(idata, "beta")[0] @ basis.T
    error = curves.mean(axis=0) - example.TRUTH["mu"] - example.true_curve(grid)
    assert np.all(np.abs(error) < 3.5 * curves.std(axis=0))
    assert np.median(curves.std(axis=0)) < 0.12
