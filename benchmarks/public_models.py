"""Public PyMC models with a latent time path.

Each is written anew, on small simulated data, with the spelling of its path, its link and its law
kept. Its docstring names the GitHub repository and the file that it follows.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.signal import convolve1d
from scipy import stats
from scipy.special import expit

from benchmarks.kinds import kind

MODELS = {}
public = kind(MODELS, seed=0)


def drifting(rng, sd, shape):
    return rng.normal(0, sd, shape).cumsum(-1)


@public
def rolling_regression(rng, n=200):
    """pymc-devs/pymc-examples, examples/generalized_linear_models/GLM-rolling-regression.myst.md"""
    x = stats.zscore(drifting(rng, 1, n))
    y = rng.normal(drifting(rng, 0.03, n) + (0.7 + drifting(rng, 0.02, n)) * x, 0.05)
    level, slope = (
        pm.GaussianRandomWalk(
            name, sigma=pm.Exponential(f"sd_{name}", 50), init_dist=pm.Normal.dist(0, 10), shape=n
        )
        for name in ("level", "slope")
    )
    pm.Normal("y", level + slope * x, pm.HalfNormal("noise", 0.1), observed=y)


@public
def correlated_lines(rng, pieces=5, each=30, k=3):
    """pymc-devs/pymc-examples, examples/time_series/MvGaussianRandomWalk_demo.myst.md"""
    piece, time = np.repeat(np.arange(pieces), each), np.linspace(-1.7, 1.7, pieces * each)[:, None]
    truth = drifting(rng, 0.5, (2, k, pieces)).transpose(0, 2, 1)
    y = rng.normal(truth[0, piece] + truth[1, piece] * time, 0.1)
    piece, walks = pytensor.shared(piece), []
    for name in ("level", "slope"):
        root = pm.LKJCholeskyCov(f"root_{name}", n=k, eta=2, sd_dist=pm.HalfCauchy.dist(2.5))[0]
        walks.append(pm.MvGaussianRandomWalk(name, np.zeros(k), chol=root, shape=(pieces, k)))
    mean = walks[0][piece] + walks[1][piece] * pytensor.shared(np.repeat(time, k, 1))
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=pytensor.shared(y))


@public
def linear_sde(rng, n=200):
    """pymc-devs/pymc-examples, examples/time_series/Euler-Maruyama_and_SDEs.myst.md"""
    x = np.full(n, 0.1)
    for t in range(1, n):
        x[t] = 0.92 * x[t - 1] + rng.normal(0, 0.0016)
    pull, root = pm.HalfCauchy("pull", 1), pm.Uniform("root", 0.005, 0.5)
    path = pm.EulerMaruyama(
        "x", 0.1, lambda x, k, s: (k * x, s), (-pull, root**2), shape=n, initval=x
    )
    pm.Normal("y", path, 0.005, observed=rng.normal(x, 0.005))


@public
def changing_hazard(rng, patients=44, periods=40):
    """pymc-devs/pymc, docs/survival_analysis.md"""
    treated = np.arange(patients) % 4 > 0
    last = np.minimum(rng.geometric(0.02 + 0.02 * treated) - 1, periods)
    exposure = 3.0 * (np.arange(periods) <= last[:, None])
    base = pm.Gamma("base", 0.01, 0.01, shape=periods)
    effect = pm.GaussianRandomWalk("effect", sigma=1, shape=periods)
    hazard = base * pt.exp(pt.outer(pt.constant(treated * 1.0), effect))
    pm.Poisson("y", exposure * hazard, observed=1 * (np.arange(periods) == last[:, None]))


@public
def presidents(rng, terms=4, months=40, houses=8, polls=400):
    """pollsposition/models, popularity/hmm-popularity.md"""
    term, month, house = (rng.integers(0, size, polls) for size in (terms, months, houses))
    truth = drifting(rng, 0.12, (terms, months))[term, month] + rng.normal(0, 0.1, houses)[house]
    y = rng.binomial(1000, rng.beta(200 * expit(truth), 200 * expit(-truth)))
    shocks = pm.Normal("shocks", shape=(terms, months - 1))
    walk = pt.concatenate([pt.zeros((terms, 1)), shocks], -1).cumsum(-1) * pm.HalfNormal("sd", 0.2)
    eta = pm.Normal("base") + walk[term, month]
    for name, index in (("term", term), ("month", month), ("house", house)):
        eta += pm.ZeroSumNormal(name, 0.15, shape=int(index.max()) + 1)[index]
    share, size = pm.math.invlogit(eta), 10 + pm.Exponential("size", 1)
    pm.BetaBinomial("y", n=1000, alpha=share * size, beta=(1 - share) * size, observed=y)


@public
def anchored_polls(rng, days=400, houses=6, polls=100):
    """bpalmer4/Australian-Federal-Election-2025, notebooks/bayes_tools.py"""
    day, house = rng.integers(0, days, polls), rng.integers(0, houses, polls)
    truth = drifting(rng, 0.15, days + 1)
    y = truth[day] + rng.normal(0, 1, houses)[house] + rng.standard_t(8, polls)
    sd, start = pm.InverseGamma("sd", 3, 0.5), pm.Normal.dist(0, 5)
    support = pm.GaussianRandomWalk("support", sigma=sd, init_dist=start, steps=days)
    bias = pm.ZeroSumNormal("house", 5, shape=houses) + pm.Normal("industry", 0, 2)
    nu, noise = pm.Gamma("nu", 2, 0.1) + 1, pm.HalfNormal("noise", 5)
    pm.StudentT("y", nu=nu, mu=support[day] + bias[house], sigma=noise, observed=y)
    pm.Normal("election", support[0], 0.001, observed=truth[0])


@public
def natural_rate(rng, n=120):
    """bpalmer4/MacroModels, src/models/nairu/equations/: nairu, potential, okun, phillips_price"""
    capital, labour = rng.normal([[1.0], [0.4]], 0.2, (2, n))
    true_rate, gap = 7 + drifting(rng, 0.15, n), 2 * np.sin(np.arange(n) / 5)
    output = 1200 + np.cumsum(0.3 * capital + 0.7 * labour + rng.normal(0, 0.1, n)) + gap
    excess = np.zeros(n)
    for t in range(1, n):
        excess[t] = 0.75 * excess[t - 1] - 0.18 * gap[t] + rng.normal(0, 0.15)
    jobless = true_rate + excess
    prices = rng.normal(-1.5 * excess / jobless, 0.15)

    share, start = pm.Normal("share", 0.3, 0.05), pm.Normal("start", output[0], 120)
    shocks = pm.Normal("shocks", 0, pm.Normal("sd_potential", 0.1, 0.05), shape=n - 1)
    growth = (share * capital + (1 - share) * labour)[1:] + shocks
    potential = pt.concatenate([[start], start + growth.cumsum()])
    sd, first = pm.Normal("sd_rate", 0.3, 0.1), pm.Normal.dist(15, 8)
    rate = pm.GaussianRandomWalk("rate", sigma=sd, init_dist=first, steps=n - 1)
    lagged = np.append(jobless[0], jobless[:-1]) - pt.concatenate([[rate[0]], rate[:-1]])
    mean = rate + pm.TruncatedNormal("keep", 0.75, 0.15, lower=0, upper=1) * lagged
    mean += pm.TruncatedNormal("okun", -0.18, 0.1, upper=0) * (output - potential)
    pm.Normal("jobless", mean, pm.HalfNormal("noise_jobless", 0.3), observed=jobless)
    mean = pm.Normal("phillips", -1.5, 1) * (jobless - rate) / jobless
    pm.Normal("prices", mean, pm.HalfNormal("noise_prices", 0.25), observed=prices)


@public
def expectations(rng, early=40, late=100):
    """bpalmer4/MacroModels, src/models/expectations/stage1.py"""
    step, start = pm.StudentT.dist(4, mu=0, sigma=0.12), pm.Normal.dist(5, 2)
    first = pm.RandomWalk("early", innovation_dist=step, init_dist=start, steps=early - 1)
    later = first[-1] + (pm.StudentT("shocks", 4, shape=late) * pm.HalfNormal("sd", 0.1)).cumsum()
    y = rng.normal(5 + drifting(rng, 0.1, early + late), 0.3)
    pm.Normal("survey", pt.concatenate([first, later]), pm.HalfNormal("noise"), observed=y)


@public
def reproduction_number(rng, n=60):
    """rtcovidlive/covid-model, covid/models/generative.py"""
    weights = stats.gamma.pdf(np.subtract.outer(np.arange(1, n), np.arange(n)), 2.5, scale=2)
    reproduction = pt.exp(pm.GaussianRandomWalk("log_r", sigma=0.035, shape=n))
    history = pytensor.scan(
        lambda t, weight, past, r: past[t].set((weight * r * past).sum()),
        [pt.arange(1, n), pt.constant(weights)],
        [pt.zeros(n)[0].set(pm.Exponential("seed", 50))],
        [reproduction],
        return_updates=False,
    )
    mean = 1e4 * convolve1d(history[-1], stats.poisson.pmf(np.arange(15), 5))[:n]
    y = rng.poisson(30 * np.exp(drifting(rng, 0.05, n)))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("size", mu=6, sigma=1), observed=y)


@public
def interventions(rng, regions=3, n=90, longest=48):
    """jsalvatier/epimodel, epimodel/pymc3_models/models.py: DeathsOnlyModel"""
    active = np.arange(n) >= rng.integers(25, 45, (regions, 1))
    delay = stats.nbinom.pmf(np.arange(longest), 9, 0.3)
    truth = np.exp(-2 + np.cumsum(0.22 - 0.25 * active, 1))
    y = rng.poisson([np.convolve(row, delay)[30:n] for row in truth])
    reproduction = 3.3 + pm.HalfNormal("spread", 0.5) * pm.Normal("region", shape=(regions, 1))
    growth = 1.25 * ((reproduction * pt.exp(-pm.Normal("effect", 1, 0.5) * active)) ** 0.16 - 1)
    growth = growth[:, 30:-10].inc(pm.Normal("shocks", 0, 0.2, shape=(regions, n - 40)))
    infected = pt.exp(pm.Normal("start", 0, 50, shape=(regions, 1)) + growth.cumsum(1))
    law = pm.NegativeBinomial.dist(mu=pm.Normal("delay", 21, 1), alpha=9)
    shares = pt.exp(pm.logp(law, np.arange(longest)))
    mean = convolve1d(infected, (shares / shares.sum())[None])[:, 30:n]
    pm.NegativeBinomial("y", mu=mean, alpha=pm.HalfNormal("size", 5), observed=y)
