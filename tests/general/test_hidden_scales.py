"""The hidden scales' law given the shocks: its density, its draws, and what it makes Gaussian."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

from pymc_ums.general import density as densities
from pymc_ums.general import hidden_scales
from pymc_ums.reading.graphs.evaluation import Evaluator

SHOCKS = np.array([0.0, 1e-9, 0.01, -0.3, 1.0, 2.0, -8.0, 300.0])
GRID = np.linspace(-45, 15, 12_001)
LAWS = {
    "Student": lambda shape: pm.StudentT("z", nu=pm.Gamma("nu", 4, 1), sigma=0.5, shape=shape),
    "Cauchy": lambda shape: pm.Cauchy("z", 0, 2, shape=shape),
    "Laplace": lambda shape: pm.Laplace("z", 0, pm.Gamma("b", 3, 1), shape=shape),
}


def extended(name, count):
    """The joint density and its scales, and their values with `SHOCKS` so many times over."""
    with pm.Model() as model:
        LAWS[name]((count, SHOCKS.size))
    joint, (hidden,) = hidden_scales.add(densities.read(model), ["z"])
    point = dict(zip(joint.variables, joint.start, strict=True))
    point[joint.variables[-2]] = np.tile(SHOCKS, (count, 1))
    return joint, hidden, point


@pytest.mark.parametrize("name", LAWS)
def test_the_density_is_proper_and_the_draws_follow_it(name):
    _, hidden, point = extended(name, GRID.size)
    value_of = Evaluator(point | {hidden.variable: np.tile(GRID[:, None], SHOCKS.size)})
    heights = np.exp(value_of(hidden.log_density))
    cdf = integrate.cumulative_trapezoid(heights, GRID, axis=0, initial=0)
    np.testing.assert_allclose(cdf[-1], 1, rtol=1e-6)
    drawn = hidden.draw(np.random.default_rng(0), *map(value_of, hidden.parameters))
    uniforms = [np.interp(x, GRID, own) for x, own in zip(drawn.T, cdf.T, strict=True)]
    assert stats.kstest(np.ravel(uniforms), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", LAWS)
def test_given_the_scales_the_shocks_are_gaussian(name):
    joint, _, point = extended(name, 1)
    z, (exact,) = joint.variables[-2], joint.corrected([joint.logp])
    found = np.array([Evaluator(point | {z: k * point[z]})(exact) for k in (0, 1, 3)])
    assert found[2] - found[0] == pytest.approx(9 * (found[1] - found[0]), rel=1e-9)
