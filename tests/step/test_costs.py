"""Speed without a clock: the sweeps or gradients that an effective draw takes.

Each limit is about twice the usual figure, so it catches a lost mechanism, and not bad luck.
"""

import numpy as np
import pytest

import pymc_ums as ums
from benchmarks import cases, kinds, measure
from pymc_ums.core.hamiltonian import trajectories
from tests import checks

MODELS = cases.HEADLINE | kinds.MODELS


def effective_draws(step, model, tuned):
    """Of the worst scalar variable, and of the median state."""
    point = checks.run(step, model.initial_point(), 1, tune=400)[-1]
    tuned()
    points = checks.run(step, point, 1500, tune=0)
    sizes = [measure.ess(np.reshape([x[key] for x in points], (1500, -1))[:, :50]) for key in point]
    return min(map(np.median, sizes))


@pytest.mark.parametrize(("name", "most"), [("Weibull 1", 8), ("van_drivers", 8)])
@pytest.mark.usefixtures("direct_route")
def test_sweeps(name, most):
    step = ums.UnifiedMixtureStep(model=(model := MODELS[name]()), rng=0)
    size = effective_draws(step, model, lambda: None)
    assert 1500 * step.memory.tuning.sweeps / size < most


@pytest.mark.parametrize(("name", "most"), [("population_growth", 12), ("student_shocks", 45)])
def test_gradients(monkeypatch, name, most):
    travel, steps = trajectories.travel, []

    def counted(*arguments):
        steps.append((journey := travel(*arguments)).steps)
        return journey

    step = ums.UnifiedMixtureStep(model=(model := MODELS[name]()), rng=0)
    monkeypatch.setattr(trajectories, "travel", counted)
    size = effective_draws(step, model, steps.clear)
    assert sum(steps) / size < most
