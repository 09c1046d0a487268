"""A path that crawls is reported."""

import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums


@pytest.mark.parametrize(("memory", "warned"), [(0.99, True), (0.0, False)])
def test_states_that_another_step_drags_slowly_are_reported(memory, warned):
    """The other step is played by an AR(1) chain of an offset, which the path must make up for."""
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=40)
        pm.Normal("y", h + pm.Laplace("offset", 0, 1, shape=40), 0.1, observed=np.zeros(40))
        step = ums.UnifiedMixtureStep([h], rng=0)
    point, rng, messages = model.initial_point(), np.random.default_rng(0), []
    for draw in range(500):
        if draw == 100:
            step.stop_tuning()
        shock = np.sqrt(1 - memory**2) * rng.normal(size=40)
        point, (stats,) = step.step(point | {"offset": memory * point["offset"] + shock})
        messages += [stats["warning"].message] if stats["warning"] else []
    assert len(messages) == warned
    assert all("Some states of 'h' mix slowly" in message for message in messages)
