"""The general route's draws against a Geweke test, quadrature and a closed form."""

import ctypes

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.core.hamiltonian import chain, tuning
from pymc_ums.core.hamiltonian.posterior import Posterior
from pymc_ums.general import functions
from pymc_ums.general.target import GeneralTarget
from tests import checks
from tests.general.kinds import COUNTS, N, ring


def joint_draw(rng):
    """Of the model in `trend`."""
    scale = np.exp(rng.normal(-0.7, 0.4))
    g, z = checks.draw_path(rng, 0.0, 0.6, scale, N), rng.standard_normal(N)
    y = rng.poisson(np.exp(np.tanh(np.cumsum(z * np.exp(g / 2) / 2)) + 1))
    return {"scale_log__": np.array(np.log(scale)), "g": g, "z": z, "y": y}


def standardised(point):
    g, scale = point["g"], np.exp(point["scale_log__"])
    shocks = np.append(0.8 * g[0], g[1:] - 0.6 * g[:-1]) / scale
    return np.concatenate([(point["scale_log__"] + 0.7) / 0.4, shocks, point["z"]], axis=None)


@pytest.fixture(scope="module")
def trend():
    """Two layers and an unwound sum. The counts are free, but not moved."""
    with pm.Model() as model:
        g = ums.LatentAR1("g", 0, 0.6, pm.LogNormal("scale", -0.7, 0.4), shape=N)
        level = (pm.Normal("z", shape=N) * pt.exp(g / 2) / 2).cumsum()
        pm.Poisson("y", pt.exp(pt.tanh(level) + 1))
    target, rng = GeneralTarget(model, ["scale", "g", "z"]), np.random.default_rng(0)
    assert target.layers == [["g"], ["z"]]
    sampler, memory, variables = (
        chain.Chain(target.posterior),
        None,
        target.pack(joint_draw(rng), rng),
    )
    with np.errstate(all="ignore"):
        for _ in range(100):
            variables, _, memory = sampler.draw(rng, memory, variables, True)
    return target, tuning.finish(memory.tuning)._replace(trajectories=3)


def with_fault(target, fault):
    """A posterior whose logp cancels the inner layer's determinant, or the sum's Jacobian."""
    right = functions._CALLBACK(target._functions[0].address)

    @functions._CALLBACK
    def wrong(workspace, out):
        failed = right(workspace, out)
        if fault == "determinant":
            posterior.gradient[-1] -= np.log(posterior.layers[1].scratch[0, :N]).sum()
        else:
            posterior.gradient[-1] += target.split(posterior.variables)["g"].sum() / 2
        return failed

    addresses = [x.address if x else 0 for x in target._functions]
    addresses[0] = ctypes.cast(wrong, ctypes.c_void_p).value
    posterior = Posterior(target.posterior.layout, target.posterior.blueprints, addresses)
    posterior.keeps = wrong
    return posterior


@pytest.mark.parametrize(
    ("glides", "fault"), [(0.0, None), (1.0, None), (0.5, "determinant"), (0.5, "Jacobian")]
)
def test_geweke(trend, glides, fault):
    """Draws of the joint law, data included, still have that law after three trajectories."""
    (target, learnt), rng, before, after = trend, np.random.default_rng(1), [], []
    sampler = chain.Chain(with_fault(target, fault) if fault else target.posterior)
    memory = chain.Memory(learnt._replace(glides=glides))
    for _ in range(300 if fault else 4000):
        point = joint_draw(rng)
        variables = sampler.draw(rng, memory, target.pack(point, rng), False)[0]
        before.append(standardised(point))
        after.append(standardised(target.unpack(variables)))
    after = np.array(after)
    table = np.column_stack([after, after**2 - 1, after.sum(axis=1), (after**2 - 1).sum(axis=1)])
    assert (checks.largest(table.mean(axis=0) / stats.sem(table)) > checks.Z_LIMIT) == bool(fault)
    assert fault or np.mean(after * before) < 0.5


def on_a_grid(first, transition):
    """Means of log(sd) ~ Normal(-1, 0.3) and of the states under `COUNTS`, and of their squares."""
    h, (nodes, weights) = np.linspace(-9, 5, 701), np.polynomial.hermite_e.hermegauss(15)
    likelihood, total, sums = stats.poisson.pmf(COUNTS[:, None], np.exp(h)), 0.0, 0.0
    for log_sd, weight in zip(0.3 * nodes - 1, weights, strict=True):
        step = transition(h[:, None], h, np.exp(log_sd))
        forward, backward = [first(h, np.exp(log_sd)) * likelihood[0]], [np.ones(h.size)]
        for t in range(1, N):
            forward.append(forward[-1] @ step * likelihood[t])
            backward.insert(0, step @ (backward[0] * likelihood[N - t]))
        mass = weight * np.array(forward) * np.array(backward)
        total += (own := mass[0].sum())
        sums += np.concatenate([own * log_sd, mass @ h, own * log_sd**2, mass @ h**2], axis=None)
    return sums / total


def worst_z(model, row, expected):
    step = ums.UnifiedMixtureStep(model=model, rng=0)
    points = checks.run(step, model.initial_point(), 6000, tune=300)
    assert step.general is not None
    return checks.worst_z(checks.with_squares(np.array(list(map(row, points)))), expected)


@pytest.mark.parametrize(
    ("shocks", "law"),
    [
        (lambda: pm.StudentT("z", nu=3, shape=N), stats.t(3)),
        (lambda: pm.Laplace("z", 0, 1, shape=N), stats.laplace),
    ],
    ids=["Student", "Laplace"],
)
@pytest.mark.quick_for("Student")
def test_heavy_shocks_against_quadrature(shocks, law):
    with pm.Model() as model:
        steps = pm.LogNormal("sd", -1, 0.3) * shocks()
        pm.Poisson("y", pt.exp(steps.cumsum()), observed=COUNTS)
    expected = on_a_grid(
        lambda h, sd: law.pdf(h / sd) / sd, lambda old, h, sd: law.pdf((h - old) / sd) / sd
    )

    def row(x):
        return [x["sd_log__"], *np.exp(x["sd_log__"]) * x["z"].cumsum()]

    assert worst_z(model, row, expected) < checks.Z_LIMIT


def test_a_nonlinear_recursion_against_quadrature():
    with pm.Model() as model:
        h, sd = pm.Flat("h", shape=N), pm.LogNormal("sd", -1, 0.3)
        law = pm.Normal.dist(h[:-1] + 0.8 * (1 - pt.exp(h[:-1] - 1)), sd)
        pm.Potential("law", pm.logp(law, h[1:]).sum() - h[0] ** 2 / 2)
        pm.Poisson("y", pt.exp(h), observed=COUNTS)
    expected = on_a_grid(
        lambda h, sd: stats.norm.pdf(h),
        lambda old, h, sd: stats.norm.pdf(h, old + 0.8 * (1 - np.exp(old - 1)), sd),
    )
    assert worst_z(model, lambda x: [x["sd_log__"], *x["h"]], expected) < checks.Z_LIMIT


@pytest.mark.slow
def test_a_poisson_field_passes_a_geweke_test():
    """A proper CAR on a ring with chords, whose factor fills in."""
    rng, n, after = np.random.default_rng(0), 16, []
    near = np.maximum(ring(n), np.roll(np.eye(n, dtype=int), n // 2, axis=1))
    root = np.linalg.cholesky(3 * np.eye(n) - 0.9 * near)
    with pm.Model() as model:
        u = pm.CAR("u", np.zeros(n), near, 0.9, pm.LogNormal("tau", 0, 0.5))
        pm.Poisson("y", pt.exp(1 + u))

    def joint():
        log_tau = rng.normal(0, 0.5)
        u = np.linalg.solve(root.T, rng.standard_normal(n)) * np.exp(-log_tau / 2)
        return {"tau_log__": np.array(log_tau), "u": u, "y": rng.poisson(np.exp(1 + u))}

    target = GeneralTarget(model, ["tau", "u"])
    sampler, memory, variables = chain.Chain(target.posterior), None, target.pack(joint(), rng)
    with np.errstate(all="ignore"):
        for _ in range(60):
            variables, _, memory = sampler.draw(rng, memory, variables, True)
    memory, moved = chain.Memory(tuning.finish(memory.tuning)), []
    for _ in range(3000):
        start = target.pack(joint(), rng)
        end = target.unpack(sampler.draw(rng, memory, start, False)[0])
        moved.append(end["tau_log__"] != start[0])
        after.append([end["tau_log__"] / 0.5, *root.T @ end["u"] * np.exp(end["tau_log__"] / 2)])
    table = np.hstack([after, np.square(after) - 1])
    assert checks.largest(table.mean(axis=0) / stats.sem(table)) < checks.Z_LIMIT
    assert np.mean(moved) > 0.5


def test_frozen_layers_against_a_closed_form():
    """The data pin down the noise, so tuning holds the map still."""
    y = np.random.default_rng(0).normal(np.arange(N)[:, None], 1, (N, 400))
    with pm.Model() as model:
        noise = pm.LogNormal("noise", 0, 0.001)
        pm.Normal("y", pm.Normal("u", 0, 1, shape=N)[:, None], noise, observed=y)
    step = ums.UnifiedMixtureStep(model=model, rng=0)
    points = checks.run(step, model.initial_point(), 3000, tune=300)
    assert step.general.tuning.is_frozen
    scores = (np.array([x["u"] for x in points]) - y.sum(axis=1) / 401) * np.sqrt(401)
    assert checks.worst_z(checks.with_squares(scores), np.repeat([0, 1], N)) < checks.Z_LIMIT


def test_a_gaussian_field_against_its_closed_form():
    n, y = 36, np.resize(COUNTS, 36)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("intercept", 0, 5) + pm.ICAR("u", W=ring(n)), 2, observed=y)
    design, precision = np.column_stack([np.ones(n), np.eye(n)]), np.zeros((n + 1, n + 1))
    precision[0, 0], precision[1:, 1:] = 1 / 25, 2 * np.eye(n) - ring(n) + (0.001 * n) ** -2
    covariance = np.linalg.inv(precision + design.T @ design / 4)
    mean = covariance @ design.T @ y / 4
    expected = np.append(mean, mean**2 + np.diag(covariance))
    assert worst_z(model, lambda x: [x["intercept"], *x["u"]], expected) < checks.Z_LIMIT


@pytest.mark.slow
def test_a_scale_with_mass_far_below_the_rounding_of_the_states():
    """The data say nothing, so the posterior is the prior: 6% of it has an sd below 1e-13."""
    with pm.Model() as model:
        steps = 0.5 + pm.Gamma("sd", 0.1, 1) * pm.StudentT("z", nu=30, shape=N)
        pm.Normal("y", steps.cumsum(), 1e3, observed=COUNTS)
    expected = [special.digamma(0.1), tail := stats.gamma.cdf(1e-13, 0.1), 0]
    expected += [special.polygamma(1, 0.1) + expected[0] ** 2, tail, 30 / 28]

    def row(x):
        return [x["sd_log__"], x["sd_log__"] < np.log(1e-13), x["z"][5]]

    assert worst_z(model, row, expected) < checks.Z_LIMIT
