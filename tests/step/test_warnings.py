"""A path that crawls is reported, and one in another's scale takes several turns."""

import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums
from pymc_ums.step import rounds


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


def test_rounds_keep_a_warning_of_any_turn():
    class Counter:
        vars, stats_dtypes, stats_dtypes_shapes, name = [], [{}], {}, "counter"

        def step(self, point):
            return {"n": point["n"] + 1}, [{"warning": "early" if point["n"] == 2 else None}]

    point, stats = rounds.Rounds([Counter(), Counter()]).step({"n": 0})
    assert point["n"] == 2 * rounds.ROUNDS
    assert [x["warning"] for x in stats] == ["early", None]
