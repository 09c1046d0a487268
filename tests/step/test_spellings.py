"""The step on a path that is spelt by its shocks, against dense algebra and quadrature."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods import CompoundStep
from scipy import stats

import pymc_ums as ums
from pymc_ums.reading.spellings.maps import StageMap
from tests.checks import Z_LIMIT, run, with_squares, worst_z
from tests.reading.agreement import UNCOMPILED

Y = np.array([0.3, 1.5, 1.1, 3.0, 2.2])
GAPS = np.array([1, 0.5, 0, 2, 1])  # the third shock has no effect
NOISE, LOW, HIGH = 0.6, 0.2, 2.0


def walk():
    with pm.Model() as model:
        z, scale = pm.Normal("z", shape=Y.size), pm.Uniform("scale", LOW, HIGH)
        pm.Normal("y", (0.2 + scale * np.sqrt(GAPS) * z).cumsum(), NOISE, observed=Y)
    return model


def exact_moments():
    """Of (scale, z). Given the scale, z is Gaussian; the scale goes by Gauss-Legendre."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    residual, rows, mass = Y - 0.2 * np.arange(1, Y.size + 1), [], []
    for scale, weight in zip(LOW + (HIGH - LOW) * (nodes + 1) / 2, weights, strict=True):
        design = np.tri(Y.size) * scale * np.sqrt(GAPS)
        marginal = design @ design.T + NOISE**2 * np.eye(Y.size)
        gain = np.linalg.solve(marginal, design).T
        mean, variance = gain @ residual, 1 - np.diag(gain @ design)
        rows.append([scale, *mean, scale**2, *(mean**2 + variance)])
        mass.append(weight * stats.multivariate_normal.pdf(residual, cov=marginal))
    return np.average(rows, axis=0, weights=mass)


def misfit(step, model, draws):
    points = run(step, model.initial_point(), draws)
    scale = LOW + (HIGH - LOW) / (1 + np.exp([-x["scale_interval__"] for x in points]))
    columns = np.column_stack([scale, [x["z"] for x in points]])
    return worst_z(with_squares(columns), exact_moments())


@pytest.fixture(scope="module")
def pickled():
    model = walk()
    return cloudpickle.dumps((model, ums.UnifiedMixtureStep(model=model, rng=0)))


def test_the_posterior_of_the_users_variables(pickled):
    model, step = cloudpickle.loads(pickled)
    assert step.vars == [model.rvs_to_values[model[name]] for name in ("scale", "z")]
    assert step.path_vars == step.vars[1:]
    assert misfit(step, model, 1500) < Z_LIMIT


def test_that_test_sees_shocks_written_with_the_old_scale(pickled, monkeypatch):
    model, step = cloudpickle.loads(pickled)
    backward, name = StageMap.backward, "scale_interval__"
    last = {name: np.array(0.0)}

    def late(self, point):
        point[name], last[name] = last[name], point[name]
        backward(self, point)
        point[name] = last[name]

    monkeypatch.setattr(StageMap, "backward", late)
    assert misfit(step, model, 1500) > Z_LIMIT


@pytest.mark.slow
def test_another_step_may_move_the_scale_with_the_shocks_held():
    with walk() as model:
        steps = [ums.UnifiedMixtureStep([model["z"]], rng=0), pm.Slice([model["scale"]], rng=1)]
    assert misfit(CompoundStep(steps), model, 5000) < Z_LIMIT


def test_the_point_keeps_its_order_and_the_state_repeats_a_draw(pickled):
    model, step = cloudpickle.loads(pickled)
    start = dict(reversed(model.initial_point().items()))
    point = run(step, start, 1, tune=5)[0]
    assert list(point) == list(start)
    assert not start["z"].any()
    state, first = step.sampling_state, step.step(point)[0]
    step.step(first)
    step.sampling_state = state
    np.testing.assert_array_equal(step.step(point)[0]["z"], first["z"])


def test_new_data_reach_the_path():
    with pm.Model(coords={"day": range(3)}) as model:
        z = pm.Normal("z", dims="day")
        h = (pt.sqrt(pm.Data("gap", np.ones(3), dims="day")) * z).cumsum()
        pm.Normal("y", h, 1e-4, observed=pm.Data("seen", np.ones(3), dims="day"), dims="day")
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
        step.step(model.initial_point())
        pm.set_data({"gap": np.full(5, 4.0), "seen": Y}, coords={"day": range(5)})
        point = run(step, model.initial_point(), 1, tune=3)[0]
        np.testing.assert_allclose(2 * point["z"].cumsum(), Y, atol=1e-3)
        pm.set_data({"gap": GAPS})
        with pytest.raises(ValueError, match="'z'"):
            step.step(point)
