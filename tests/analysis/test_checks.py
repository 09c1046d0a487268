"""The filter's pointwise results, against quadrature and dense algebra."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.analysis.filters.grid import solver
from tests.analysis.reference import (
    Quadrature,
    ar1_covariance,
    conditional,
    simulate_path,
    slow,
    trace,
)

IBM = Path(__file__).parents[3] / "shared" / "data" / "ibm_adjusted_durations.csv"
TIMES = np.array([0.7, 1.9, 0.2, 1.1, 3.0, 0.6, 1.4])
SIGNED = TIMES * [1, -1, 1, 1, -1, 0, 1]
COUNTS = np.array([1.0, 0, 3, 2, 0, 1, 4])


def weibull(h):
    return stats.weibull_min(1.3, scale=np.exp(h) / special.gamma(1 + 1 / 1.3))


def gamma(h):
    return stats.gamma(2.5, scale=np.exp(h) / 2.5)


def exact(law, y):
    return law.logpdf(y), law.cdf(y), law.cdf(y)


def whole(law, y):
    return law.logpmf(y), law.cdf(y - 1), law.cdf(y)


def rounded(law, y):
    low, high = np.maximum(y - 0.5, 0), y + 0.5
    mass = np.where(law.cdf(low) < 0.5, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))
    return np.log(mass), law.cdf(low), law.cdf(high)


def censored(law, y):
    fit = np.where(y >= 3, law.logsf(y), np.where(y <= 0.2, law.logcdf(y), law.logpdf(y)))
    return fit, np.where(y <= 0.2, 0, law.cdf(y)), np.where(y >= 3, 1, law.cdf(y))


# The variable, SciPy's law of it, how it is recorded, its data, and an outlier.
FAMILIES = {
    "exponential": (
        lambda h, **y: pm.Exponential("y", pt.exp(-h), **y),
        *(lambda h: stats.expon(scale=np.exp(h)), exact, TIMES, 1e3),
    ),
    "weibull": (lambda h, **y: ums.WeibullDuration("y", h, 1.3, **y), weibull, exact, TIMES, 1e3),
    "gamma": (lambda h, **y: ums.GammaDuration("y", h, 2.5, **y), gamma, exact, TIMES, 1e3),
    "rounded weibull": (
        lambda h, **y: ums.WeibullDuration("y", h, 1.3, resolution=1.0, **y),
        *(weibull, rounded, COUNTS, 100),
    ),
    "rounded gamma": (
        lambda h, **y: ums.GammaDuration("y", h, 2.5, resolution=1.0, **y),
        *(gamma, rounded, COUNTS, 100),
    ),
    "censored": (
        lambda h, **y: pm.Censored("y", pm.Gamma.dist(2.5, 2.5 * pt.exp(-h)), 0.2, 3.0, **y),
        *(gamma, censored, TIMES, 3.0),
    ),
    "volatility": (
        lambda h, **y: pm.Normal("y", 0, pt.exp(h / 2), **y),
        *(lambda h: stats.norm(0, np.exp(h / 2)), exact, SIGNED, 50),
    ),
    "normal mean": (
        lambda h, **y: pm.Normal("y", h, 0.7, **y),
        *(lambda h: stats.norm(h, 0.7), exact, SIGNED, 15),
    ),
    "student": (
        lambda h, **y: pm.StudentT("y", 4, sigma=pt.exp(h), **y),
        *(lambda h: stats.t(4, scale=np.exp(h)), exact, SIGNED, 1e4),
    ),
    "poisson": (
        lambda h, **y: pm.Poisson("y", 2 * pt.exp(h), **y),
        *(lambda h: stats.poisson(2 * np.exp(h)), whole, COUNTS, 200),
    ),
    "negative binomial": (
        lambda h, **y: pm.NegativeBinomial("y", pt.exp(h), 3.0, **y),
        *(lambda h: stats.nbinom(3, 3 / (3 + np.exp(h))), whole, COUNTS, 500),
    ),
    "bernoulli": (
        lambda h, **y: pm.Bernoulli("y", logit_p=h, **y),
        *(lambda h: stats.bernoulli(special.expit(h)), whole, np.minimum(COUNTS, 1), 0),
    ),
    "binomial": (
        lambda h, **y: pm.Binomial("y", 60, logit_p=h - 3, **y),
        *(lambda h: stats.binom(60, special.expit(h - 3)), whole, COUNTS, 60),
    ),
    "gumbel": (
        lambda h, **y: pm.Gumbel("y", h, 0.8, **y),
        *(lambda h: stats.gumbel_r(h, 0.8), exact, SIGNED, -5),
    ),
}

ONE_OF_EACH_FORM = ("weibull", "censored", "student", "poisson", "rounded weibull")
FAMILY_NAMES = [x if x in ONE_OF_EACH_FORM else slow(x) for x in FAMILIES]


def compare(model, idata, reference, bounds=None, seed=5):
    terms = ums.predictive_log_likelihood(idata, model=model)
    assert terms.dims == ("chain", "draw", "time")
    np.testing.assert_allclose(terms[0, 0], reference.terms, atol=1e-5, rtol=0)
    loo = ums.loo_log_likelihood(idata, model=model).log_likelihood["y"]
    np.testing.assert_allclose(loo[0, 0], reference.loo, atol=1e-5, rtol=0)
    if bounds is not None:
        below, up_to = ((np.exp(reference.predicted) * x).sum(axis=1) for x in bounds)
        expected = below + np.random.default_rng(seed).random(below.size) * (up_to - below)
        found = ums.pit_residuals(idata, model=model, random_seed=seed)["y"]
        np.testing.assert_allclose(found[0, 0], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("family", FAMILY_NAMES)
def test_every_family_at_a_unit_root_and_after_an_outlier(family):
    declare, law, record, y, outlier = FAMILIES[family]
    y = np.where(np.arange(y.size) == 3, outlier, y)
    with pm.Model() as model:
        declare(ums.LatentAR1("h", pm.Normal("mu"), 0.999, 0.1, shape=y.size), observed=y)
    h = np.linspace(-14, 14, 901)
    with np.errstate(all="ignore"):
        fit, *bounds = record(law(h), y[:, None])
    compare(model, trace(mu=0.2), Quadrature(h, fit, 0.2, 0.999, 0.1), bounds)


@pytest.mark.slow
@pytest.mark.parametrize(("phi", "sigma"), [(-0.9, 0.3), (0.0, 2.0), (0.9, 1.0), (0.95, 0.05)])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_over_a_range_of_paths(family, phi, sigma):
    declare, law, record, y, outlier = FAMILIES[family]
    y = np.where(np.arange(y.size) == 3, outlier, y)
    with pm.Model() as model:
        declare(ums.LatentAR1("h", pm.Normal("mu"), phi, sigma, shape=y.size), observed=y)
    h = np.linspace(-1, 1, 901) * (7 if sigma < 0.1 else 19)
    with np.errstate(all="ignore"):
        fit, *bounds = record(law(h), y[:, None])
    compare(model, trace(mu=0.2), Quadrature(h, fit, 0.2, phi, sigma), bounds)


@pytest.mark.parametrize("value", [1e6, slow(1e12), slow(1e-30)])
def test_an_extreme_duration(value):
    y = np.concatenate([TIMES, [value], TIMES])
    with pm.Model() as model:
        ums.WeibullDuration("y", ums.LatentAR1("h", 0, 0.95, 0.2, shape=15), 1.3, observed=y)
    h = np.linspace(-7, 28, 1101) if value > 1e6 else np.linspace(-7, 16, 451)
    fit, *bounds = exact(weibull(h), y[:, None])
    compare(model, trace(), Quadrature(h, fit, 0, 0.95, 0.2), bounds)


def test_counts_whose_likelihood_is_far_narrower_than_sigma():
    y = np.array([20_000, 23_000, 15_000, 21_000])
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(ums.LatentAR1("h", 9.9, 0.8, 0.2, shape=4)), observed=y)
    h = np.linspace(7.7, 12.1, 1001)
    fit, *bounds = whole(stats.poisson(np.exp(h)), y[:, None])
    compare(model, trace(), Quadrature(h, fit, 9.9, 0.8, 0.2), bounds)


def test_a_vague_random_walk_that_the_first_data_do_not_bound():
    y = np.array([0, 0, 0, 1, 0, 1])
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", sigma=1.0, init_dist=pm.Normal.dist(0, 30), shape=6)
        pm.Bernoulli("y", logit_p=h, observed=y)
    h = np.linspace(-200, 200, 901)
    fit = special.log_expit((2 * y[:, None] - 1) * h)
    compare(model, trace(), Quadrature(h, fit, 0, 1.0, 1.0, first_sd=30))


def test_the_grid_repairs_a_bad_first_guess(monkeypatch):
    guess = solver.first_span

    def poor(*arguments):
        low, _, step, rough = guess(*arguments)
        return solver.Span(low, low + 0.1, 6 * step, rough)

    monkeypatch.setattr(solver, "first_span", poor)
    with pm.Model() as model:
        ums.GammaDuration("y", ums.LatentAR1("h", 0, 0.9, 0.3, shape=7), 2.5, observed=TIMES)
    h = np.linspace(-6, 6, 201)
    fit, *bounds = exact(gamma(h), TIMES[:, None])
    compare(model, trace(), Quadrature(h, fit, 0, 0.9, 0.3), bounds)


def check_gaussian(model, idata, mean, covariance, y, states, pick=lambda x: x["y"]):
    """Compare with the joint normal law of the observations ``y``, which see ``states``."""
    seen = [j for j in np.argsort(states, kind="stable") if not np.isnan(y[j])]
    terms = ums.predictive_log_likelihood(idata, model=model).to_numpy().ravel()
    expected, pit, loo = np.zeros(terms.size), np.full(y.size, np.nan), np.full(y.size, np.nan)
    for k, j in enumerate(seen):
        law = conditional(mean, covariance, y, j, seen[:k])
        expected[states[j]] += law.logpdf(y[j])
        pit[j] = law.cdf(y[j])
        loo[j] = conditional(mean, covariance, y, j, seen[:k] + seen[k + 1 :]).logpdf(y[j])
    np.testing.assert_allclose(terms, expected, atol=1e-5)
    np.testing.assert_allclose(
        np.ravel(pick(ums.pit_residuals(idata, model=model))), pit, atol=1e-5
    )
    found = pick(ums.loo_log_likelihood(idata, model=model).log_likelihood)
    np.testing.assert_allclose(np.ravel(found), loo[~np.isnan(y)], atol=1e-5)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("container", [False, slow(True)])
def test_restarts_a_regressor_and_missing_values(container):
    y, restart = SIGNED.copy(), np.arange(7) == 4
    y[[0, 2]] = np.nan
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0.1 * np.arange(7), pm.Uniform("phi", -1, 1), 0.4, restart=restart)
        data = pm.Data("data", np.nan_to_num(y)) if container else y
        pm.Normal("y", 2 * h + pm.Normal("beta") * TIMES, 0.5, observed=data)
        if container:
            pm.set_data({"data": y})
    covariance = 4 * ar1_covariance(7, -0.7, 0.4, restart) + 0.25 * np.eye(7)
    mean = 0.2 * np.arange(7) + 0.3 * TIMES
    check_gaussian(model, trace(phi=-0.7, beta=0.3), mean, covariance, y, np.arange(7))


def test_several_observations_that_contradict_each_other_on_one_state():
    index, y = np.array([3, 0, 0, 3, 1, 3, 5]), np.array([4.0, 0.1, -0.3, -3, 1, 0, 2])
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", 0.1, 0.3, init_dist=pm.Normal.dist(1, 100), shape=7)
        pm.Normal("y", h[index], 0.2, observed=y)
    covariance = 1e4 + 0.09 * np.minimum.outer(index, index) + 0.04 * np.eye(7)
    check_gaussian(model, trace(), 1 + 0.1 * index, covariance, y, index)


def test_two_variables_on_an_autoregression():
    with pm.Model() as model:
        start = pm.Normal.dist(1.0, 0.5 / 0.6)
        h = pm.AR("h", [0.2, 0.8], 0.5, constant=True, init_dist=start, shape=7)
        pm.Normal("a", h, 0.6, observed=TIMES)
        pm.Normal("b", h, 0.6, observed=SIGNED)
    covariance = np.tile(ar1_covariance(7, 0.8, 0.5), (2, 2)) + 0.36 * np.eye(14)
    y, states = np.append(TIMES, SIGNED), np.tile(np.arange(7), 2)
    check_gaussian(model, trace(), np.ones(14), covariance, y, states, lambda x: [x["a"], x["b"]])


def test_a_batch_and_its_labels():
    dates, y = pd.date_range("2020-01-01", periods=7), np.array([TIMES, SIGNED])
    with pm.Model(coords={"firm": ["a", "b"], "date": dates}) as model:
        phi = pm.Uniform("phi", -1, 1, dims="firm")
        h = ums.LatentAR1("h", 0, phi, 0.4, dims=("firm", "date"))
        pm.Normal("y", h, 0.5, observed=y, dims=("firm", "date"))
    covariance = 0.25 * np.eye(14)
    covariance[:7, :7] += ar1_covariance(7, 0.9, 0.4)
    covariance[7:, 7:] += ar1_covariance(7, 0.2, 0.4)
    idata = trace(phi=[0.9, 0.2])
    check_gaussian(model, idata, np.zeros(14), covariance, y.ravel(), np.arange(14))
    terms = ums.predictive_log_likelihood(trace(10, 2, phi=[0.9, 0.2]), model=model, draws=4)
    assert terms.dims == ("chain", "draw", "firm", "time")
    assert list(terms["draw"]) == [2, 7] and (terms["time"] == dates).all()


def test_two_paths_are_filtered_apart_or_together():
    with pm.Model() as model:
        h, g = (ums.LatentAR1(name, 0, 0.8, 0.4, shape=7) for name in "hg")
        pm.Normal("a", h, 0.5, observed=TIMES)
        pm.Normal("b", g, 0.5, observed=SIGNED)
        law = stats.multivariate_normal(cov=ar1_covariance(7, 0.8, 0.4) + 0.25 * np.eye(7))
        total = ums.predictive_log_likelihood(trace(), path="g").sum()
        assert float(total) == pytest.approx(law.logpdf(SIGNED), abs=1e-6)
        evidence = float(ums.log_marginal_likelihood(trace())["estimate"])
        assert evidence == pytest.approx(law.logpdf([TIMES, SIGNED]).sum(), abs=1e-6)
        with pytest.raises(ValueError, match=r"Name one of the model's paths: \['h', 'g'\]"):
            ums.predictive_log_likelihood(trace())
        pm.Normal("c", h + g, 0.5, observed=TIMES)
    seen = np.array([[1, 0], [0, 1], [1, 1]])
    covariance = np.kron(ar1_covariance(7, 0.8, 0.4), seen @ seen.T) + 0.25 * np.eye(21)
    y = np.column_stack([TIMES, SIGNED, TIMES]).ravel()
    each = [conditional(0 * y, covariance, y, i, range(i)).logpdf(y[i]) for i in range(21)]
    terms = ums.predictive_log_likelihood(trace(), model=model)[0, 0]
    np.testing.assert_allclose(terms, np.reshape(each, (7, 3)).sum(axis=1))


def test_bad_draws_are_refused():
    with pm.Model():
        h = pm.GaussianRandomWalk("h", 0, pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=7)
        pm.Weibull("y", pm.Normal("k", 1), pt.exp(h), observed=TIMES)
        with pytest.raises(ValueError, match="no draws of 'k'"):
            ums.predictive_log_likelihood(trace(s=1))
        with pytest.raises(ValueError, match=r"'s' has shape \(2,\)"):
            ums.predictive_log_likelihood(trace(s=[1, 1], k=1))
        with pytest.raises(ArithmeticError, match=r"s = 1e-09.*nodes"):
            ums.predictive_log_likelihood(trace(s=1e-9, k=1))
        with pytest.raises(ArithmeticError, match=r"k = -1.*out of range"):
            ums.predictive_log_likelihood(trace(s=1, k=-1))


@pytest.mark.parametrize("family", [slow("weibull"), slow("rounded gamma"), "poisson"])
def test_residuals_are_uniform_and_independent(family):
    declare, law, record, *_ = FAMILIES[family]
    rng = np.random.default_rng(1)
    y = law(simulate_path(rng, 3000, 0.2, 0.95, 0.3)).rvs(random_state=rng)
    with pm.Model():
        h = ums.LatentAR1("h", 0.2, pm.Uniform("phi", -1, 1), 0.3, shape=y.size)
        declare(h, observed=np.round(y) if record is rounded else y)
        right, wrong = (
            ums.pit_residuals(trace(phi=phi), random_seed=2)["y"].to_numpy().ravel()
            for phi in (0.95, 0.0)
        )
    assert stats.kstest(right, "uniform").pvalue > 0.001
    assert stats.pearsonr(right[1:], right[:-1]).pvalue > 0.001
    assert stats.pearsonr(wrong[1:], wrong[:-1]).pvalue < 1e-9


def test_arviz_finds_the_exact_leave_one_out_score():
    rng, n = np.random.default_rng(3), 30
    y = simulate_path(rng, n, 1.0, 0.7, 0.5) + 0.2 * rng.standard_normal(n)
    traces, exact_scores = {}, {}
    for noise in (0.2, 1.5):
        covariance = ar1_covariance(n, 0.7, 0.5) + noise**2 * np.eye(n)
        weights = np.linalg.solve(covariance, np.ones(n))
        precision = 1 + weights.sum()
        idata = trace(300, 2, mu=0.0)
        idata["mu"] += weights @ y / precision + rng.standard_normal((2, 300)) / precision**0.5
        with pm.Model():
            pm.Normal(
                "y", ums.LatentAR1("h", pm.Normal("mu"), 0.7, 0.5, shape=n), noise, observed=y
            )
            traces[f"noise {noise}"] = ums.loo_log_likelihood(idata, progressbar=False)
        exact_scores[f"noise {noise}"] = sum(
            conditional(0 * y, covariance + 1, y, j, np.delete(np.arange(n), j)).logpdf(y[j])
            for j in range(n)
        )
    for name, idata in traces.items():
        loo = az.loo(idata, pointwise=True)
        elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
        assert elpd == pytest.approx(exact_scores[name], abs=0.15)
        assert np.max(loo.pareto_k) < 0.7
    assert az.compare(traces).index[0] == "noise 0.2"


@pytest.mark.skipif(not IBM.exists(), reason="the IBM data are not shipped")
def test_the_ibm_log_likelihood():
    y = pd.read_csv(IBM)["adjusted_duration"].to_numpy()
    with pm.Model():
        ums.WeibullDuration(
            "y", ums.LatentAR1("h", 1.1, 0.92, 0.17, shape=y.size), 0.94, observed=y
        )
        total = float(ums.predictive_log_likelihood(trace()).sum())
    assert total == pytest.approx(-7611.771563, abs=1e-5)


@pytest.mark.slow
def test_a_vague_walk_through_a_long_run_of_failures_is_symmetric_in_time():
    y, found = np.append(np.zeros(20), np.tile([1, 0, 1], 10)), []
    for data in (y, y[::-1]):
        with pm.Model():
            h = pm.GaussianRandomWalk("h", sigma=0.1, init_dist=pm.Normal.dist(0, 100), shape=50)
            pm.Bernoulli("y", logit_p=h, observed=data)
            found.append(ums.loo_log_likelihood(trace()).log_likelihood["y"].to_numpy().ravel())
    np.testing.assert_allclose(found[0], found[1][::-1], atol=1e-4)  # the prior is not quite flat
