import numpy as np
import pymc as pm
import pytest
from scipy import signal, special, stats

import pymc_ums as ums
from pymc_ums.analysis.reports.evidence import bridge
from tests.analysis.reference import simulate_path, trace


def test_a_tiny_case_matches_averaging_over_the_prior():
    y, rng, size = np.array([0.4, 2.5, 1.1, 0.2]), np.random.default_rng(0), 400_000
    prior = {
        "mu": rng.normal(0, 1, size),
        "phi": rng.uniform(-0.5, 0.9, size),
        "sigma": rng.gamma(4, 1 / 8, size),
        "zeta": rng.uniform(0.5, 3, size),
    }
    mu, phi, sigma, zeta = prior.values()
    x, weights = sigma / np.sqrt(1 - phi**2) * rng.standard_normal(size), stats.norm.pdf(0.3, mu)
    for value in y:
        weights *= stats.gamma.pdf(value, zeta, scale=np.exp(mu + x) / zeta)
        x = phi * x + sigma * rng.standard_normal(size)
    picks = rng.choice(size, (2, 400), p=weights / weights.sum())
    idata = trace(400, 2).assign({k: (("chain", "draw"), v[picks]) for k, v in prior.items()})
    with pm.Model():
        mu, phi = pm.Normal("mu"), pm.Uniform("phi", -0.5, 0.9)
        h = ums.LatentAR1("h", mu, phi, pm.Gamma("sigma", 4, 8), shape=4)
        ums.GammaDuration("y", h, pm.Uniform("zeta", 0.5, 3), observed=y)
        pm.Normal("aside", mu, observed=0.3)
        found = ums.log_marginal_likelihood(idata, random_seed=1, progressbar=False)
    error = np.hypot(float(found["standard_error"]), weights.std() / weights.mean() / size**0.5)
    assert error < 0.02
    assert abs(found["estimate"] - np.log(weights.mean())) < 3.5 * error


def test_the_standard_error_is_that_seen_over_repeats_of_sticky_chains():
    rng, scores, proposal = np.random.default_rng(0), [], stats.norm(0.4, 1.2)
    for _ in range(200):
        chains = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((2, 550)))[:, 50:]
        fresh = proposal.rvs(1000, rng)
        estimate, error = bridge(
            *(7 + stats.norm.logpdf(x) - proposal.logpdf(x) for x in (chains, fresh))
        )
        scores.append((estimate - 7) / error)
    assert abs(np.mean(scores)) < 0.25 and 0.8 < np.std(scores) < 1.2


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Flat("x"), "improper"),
        (lambda: pm.Potential("x", -(pm.Normal("z") ** 2)), "Potential"),
        (lambda: pm.Poisson("x", 1.0), "discrete"),
        (
            lambda: pm.Normal("x", initval=1, default_transform=pm.distributions.transforms.log),
            "cut",
        ),
        (lambda: pm.Normal("x"), r"\|phi\| > 1"),
    ],
)
def test_priors_with_no_known_normaliser_are_refused(prior, message):
    with pm.Model():
        prior()
        h = ums.LatentAR1("h", 0, pm.Normal("phi"), 0.3, shape=3)
        ums.ExponentialDuration("y", h, observed=[1.0, 2, 3])
        with pytest.raises(ums.UnsupportedModelError, match=message):
            ums.log_marginal_likelihood(trace(phi=0.5))


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["weibull", "gamma"])
def test_the_bayes_factor_picks_the_true_family(truth):
    rng, n = np.random.default_rng(1), 3000
    errors = (
        rng.weibull(2, n) / special.gamma(1.5) if truth == "weibull" else rng.gamma(4, 1 / 4, n)
    )
    y, found = np.exp(simulate_path(rng, n, 0, 0.97, 0.1)) * errors, {}
    for name, family in {"weibull": ums.WeibullDuration, "gamma": ums.GammaDuration}.items():
        with pm.Model():
            mu, phi, sigma = pm.Normal("mu", 0, 5), pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma")
            h = ums.LatentAR1("h", mu, phi, sigma, shape=n)
            family("y", h, pm.Uniform("shape", 0, 10), observed=y)
            step = ums.UnifiedMixtureStep(compile_kwargs={"mode": "FAST_RUN"})
            idata = pm.sample(300, tune=300, chains=1, step=step, random_seed=1, progressbar=False)
            found[name] = ums.log_marginal_likelihood(idata, random_seed=1, progressbar=False)
    right, (wrong,) = found.pop(truth), found.values()
    print(truth, *(float(x[k]) for x in (right, wrong) for k in x))
    assert right["estimate"] - wrong["estimate"] > 5
    assert max(right["standard_error"], wrong["standard_error"]) < 0.1
