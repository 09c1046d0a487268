"""The posterior of a model with leverage, through the step, against a filter on a grid.

The filter takes the joint law the other way round from `AssetReturn`: a return given its state,
and then the next state given both.
"""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_ums as ums
from benchmarks import measure
from tests.checks import Z_LIMIT
from tests.vector import chains

N, MU, PHI, SIGMAS, RHO_RANGE = 16, 0.2, 0.85, (0.4, 0.7), 0.06
GRID = np.arange(-5, 8, 0.1)


def normal(x, sd):
    return np.exp(-0.5 * (x / sd) ** 2) / sd


def scale_rule(nu):
    """Nodes and weights for the scale that makes a normal a Student-t of unit variance."""
    if nu is None:
        return np.ones(1), np.ones(1)
    log_gamma = np.arange(-7, 3.2, 0.1)
    weights = special.softmax(nu / 2 * log_gamma - np.exp(log_gamma))
    return np.sqrt((nu / 2 - 1) * np.exp(-log_gamma)), weights


def smooth(y, sigma, rho, nu):
    """The log evidence, and each state's mean and mean square."""
    (scales, weights), kernels = scale_rule(nu), []
    sd, gap = scales[:, None] * np.exp(GRID / 2), GRID - MU - PHI * (GRID[:, None] - MU)
    for value in y:
        if np.isnan(value):
            kernels.append(normal(gap, sigma))
        else:
            step = normal(gap - sigma * rho * (value / sd)[..., None], sigma * np.sqrt(1 - rho**2))
            kernels.append(np.einsum("s,si,sij->ij", weights, normal(value, sd), step))
    last = np.ones(GRID.size) if np.isnan(y[-1]) else weights @ normal(y[-1], sd)
    forward, backward = [normal(GRID - MU, sigma / np.sqrt(1 - PHI**2))], [last]
    for early, late in zip(kernels[:-1], kernels[-2::-1], strict=True):
        forward.append(forward[-1] @ early)
        backward.insert(0, late @ backward[0])
    mass = np.multiply(forward, backward)
    evidence = mass[0].sum()
    return np.log(evidence), mass @ GRID / evidence, mass @ GRID**2 / evidence


def quadrature(panel, lowest_rho, nu=None, counts=(6, 4)):
    nodes, log_weights = chains.uniform_rule(*counts)
    laws = [SIGMAS[0], lowest_rho] + nodes * [np.ptp(SIGMAS), RHO_RANGE]
    found = [list(zip(*(smooth(y, *law, nu) for y in panel), strict=True)) for law in laws]
    evidence, *moments = (np.reshape(x, (len(nodes), -1)) for x in zip(*found, strict=True))
    return chains.mixed(nodes, log_weights + evidence.sum(axis=1), *moments)


def build(y, nu=None):
    with pm.Model() as model:
        sigma = pm.Uniform("sigma", *SIGMAS)
        rho = pm.Data("lowest_rho", -0.95) + pm.Uniform("rho", 0, RHO_RANGE)
        h = ums.LatentAR1("h", MU, PHI, sigma, shape=y.shape)
        data = y if np.isnan(y).any() else pm.Data("data", y)
        ums.AssetReturn("y", h, rho=rho, nu=nu, observed=data)
        return ums.UnifiedMixtureStep(), model


@functools.cache
def one_series():
    return build(returns())


def worst_z(step, model, expected, draws, tune=100):
    draws = chains.draws_of(step, model, ["sigma_interval__", "rho_interval__", "h"], draws, tune)
    return chains.worst_z(chains.in_unit_cube(draws, 2), expected)


def returns(where=(), value=0.0, shape=N):
    y = np.random.default_rng(0).standard_normal(shape)
    y[list(where)] = value
    return y


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


CASES = {
    "rho -0.95": (-0.95, returns()),
    "rho 0": slow(-0.03, returns()),
    "rho 0.95": slow(0.89, returns()),
    "crash, rho -0.95": slow(-0.95, returns([8], -20)),
    "crash, rho -0.6": slow(-0.6, returns([8], -20)),
    "crash, rho 0.95": slow(0.89, returns([8], -20)),
    "zeros": slow(-0.95, returns([0, 5, 6, 7, N - 1], 0)),
    "gaps": slow(-0.95, returns([0, 5, 6, N - 1], np.nan)),
}


@pytest.mark.parametrize(("lowest_rho", "y"), CASES.values(), ids=CASES)
def test_normal_returns(lowest_rho, y):
    step, model = one_series()
    pm.set_data({"lowest_rho": lowest_rho, "data": y}, model=model)
    assert worst_z(step, model, quadrature([y], lowest_rho), 1000) < Z_LIMIT


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_panel_with_imputed_returns():
    y = returns(shape=(2, 8))
    y[0, 3] = y[1, -1] = np.nan
    # A tuning of 100 draws allows six sweeps at most, which is too few here.
    assert worst_z(*build(y), quadrature(y, -0.95), 1000, tune=200) < Z_LIMIT


@pytest.mark.slow
def test_student_returns_with_a_crash():
    y = returns([4], -20, shape=8)
    step, model = build(y, nu=5.0)
    pm.set_data({"lowest_rho": -0.8}, model=model)
    assert worst_z(step, model, quadrature([y], -0.8, 5.0, (4, 3)), 1500) < Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.95])
def test_a_long_series_with_a_crash_and_zeros_mixes(rho):
    path = ums.LatentAR1.dist(0, 0.95, 0.25, shape=1000)
    y = pm.draw(ums.AssetReturn.dist(path, rho=rho), random_seed=0)
    y[500], y[10::50] = -20 * y.std(), 0.0
    with pm.Model():
        law = pm.Normal("mu", 0, 5), pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 1)
        h = ums.LatentAR1("h", *law, shape=1000)
        ums.AssetReturn("y", h, rho=pm.Uniform("rho", -1, 1), observed=y)
        names, options = ["mu", "phi", "sigma", "rho"], {"chains": 1, **measure.QUIET}
        idata = pm.sample(1000, tune=500, var_names=names, random_seed=0, **options)
    assert min(float(az.ess(idata)[name]) for name in names) > 100
