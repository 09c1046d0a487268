"""Ten more public PyMC models with a latent time path.

Each is written anew, on small simulated data, with the spelling of its path, its priors, its link
and its law kept. Its docstring names the GitHub repository and the file that it follows. A PyMC3
path that names no initial law gets PyMC's default here, where PyMC3's was flat.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from scipy.signal import lfilter
from scipy.special import expit

from benchmarks.public_models import drifting, public


@public
def case_growth(rng, n=50):
    """k-sys/covid-19, Realtime Rt mcmc.ipynb: MCMCModel.run"""
    reported = 1 - np.exp(-np.arange(n, 0, -1) / 5)
    catch_up, cases = reported[1:] / reported[:-1], [60]
    for factor in catch_up * np.exp(0.06 + drifting(rng, 0.015, n - 1)):
        cases.append(rng.poisson(cases[-1] * factor))
    cases = np.array(cases)

    shocks = pm.Normal("shocks", shape=n - 2) * pm.HalfNormal("sd", 0.03)
    growth = pt.concatenate([[pm.Normal("start", 0.1, 0.1)], shocks]).cumsum()
    pm.Deterministic("reproduction", 1 + growth * pm.Gamma("interval", 6, 1.5))
    mean = pm.math.maximum(0.1, cases[:-1] * catch_up * pm.math.exp(growth))
    pm.Poisson("y", mean, observed=cases[1:])


@public
def media_mix(rng, n=180, harmonics=10, memory=12):
    """juanitorduz/juanitorduz.github.io, pymc_mmm/index.html: asdr_model"""
    time, lags = np.linspace(0, 1, n), np.arange(memory)
    angle = 2 * np.pi * np.outer(np.arange(1, harmonics + 1), np.arange(n)) / 52.18
    waves = np.concatenate([np.sin(angle), np.cos(angle)])
    spend = rng.gamma(1.5, 3, n)
    past = np.array([np.pad(spend, (lag, 0))[:n] for lag in lags])
    lift = (1 + drifting(rng, 0.04, n)) * np.tanh(0.075 * 0.5**lags @ past)
    y = rng.normal(0.5 + 0.6 * time + 0.3 * waves[0] + lift, 0.06)

    trend = pm.Normal("base", 0, 0.5) + pm.Normal("trend", 0, 0.5) * time
    season = pm.math.dot(pm.Normal("season", 0, 2, shape=2 * harmonics), waves)
    stock = pt.dot(pm.Beta("carry", 1, 1) ** lags, past)
    unused = pt.exp(-pm.HalfNormal("saturation", 5) * stock)
    effect = pm.GaussianRandomWalk("effect", sigma=pm.HalfNormal("sd", 0.1), shape=n)
    mean = trend + season + effect * ((1 - unused) / (1 + unused))
    pm.Normal("y", mean, pm.HalfNormal("noise", 0.1), observed=y)


@public
def rugby(rng, leagues=2, each=6, seasons=12):
    """transientlunatic/rugby-pymc, rugby_ranking/model/score_only.py"""
    teams = leagues * each
    joined = np.where(np.arange(teams) % each == 0, 4, 0)
    scorer, rival, season, at_home = np.indices((teams, teams, seasons, 2)).reshape(4, -1)
    played = (scorer != rival) & (scorer // each == rival // each)
    played &= season >= np.maximum(joined[scorer], joined[rival])
    scorer, rival, season, at_home = (x[played] for x in (scorer, rival, season, at_home))
    league = scorer // each
    truth = rng.normal(0, 0.2, (2, teams, 1)) + drifting(rng, 0.08, (2, teams, seasons))
    rate = np.exp(3 + 0.2 * at_home + truth[0, scorer, season] - truth[1, rival, season])
    y = rng.negative_binomial(7, 7 / (7 + rate))

    moving = 1.0 * (np.arange(seasons) > joined[:, None])
    shocks = pm.Normal("shocks", shape=(2, teams, seasons))
    walk = pt.cumsum(shocks * moving[None], -1) * pm.HalfNormal("sd", 0.15, shape=2)[:, None, None]
    spread = pm.HalfNormal("spread", 0.35, shape=2)[:, None, None]
    level = pm.Normal("level", shape=(2, teams))[:, :, None] * spread
    skill = pm.Deterministic("skill", level + walk)
    eta = pm.Normal("base", 3, 0.5, shape=leagues)[league]
    eta += pm.Normal("home", 0.2, 0.15, shape=leagues)[league] * at_home
    eta += skill[0][scorer, season] - skill[1][rival, season]
    size = pm.math.exp(pm.Normal("log_size", 2, 0.7, shape=leagues))[league]
    pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=size, observed=y)


@public
def state_polls(rng, days=40, states=5, polls=150):
    """tchang1997/us_election_forecasting, models.py at 8d2ea0d: PollOnlyModel"""
    day, state = rng.integers(7, days, polls), rng.integers(0, states, polls)
    asked, lean = rng.integers(500, 1500, polls), rng.normal(0, 0.2, states)
    sd, unit = pm.HalfNormal("sd", 0.1) + 1e-4, np.eye(states)
    for party, usual in (("blue", lean - 0.1), ("red", -lean - 0.1)):
        truth = usual[:, None] + drifting(rng, 0.02, (states, days)) + drifting(rng, 0.02, days)
        y = rng.binomial(asked, expit(truth[state, day]))
        variance = pm.HalfNormal(f"variance_{party}", 0.3, shape=states, initval=np.ones(states))
        nation = pm.GaussianRandomWalk(
            f"nation_{party}", sigma=sd, init_dist=pm.Normal.dist(0, 1e-6), shape=days
        )
        local = pm.MvGaussianRandomWalk(
            f"local_{party}",
            mu=0,
            cov=unit * (variance + 1e-4),
            init_dist=pm.MvNormal.dist(usual, cov=unit / 5),
            shape=(days, states),
        )
        share = pm.Deterministic(f"share_{party}", pm.math.invlogit(local + nation[:, None]))
        pm.Binomial(f"y_{party}", n=asked, p=share[day, state], observed=y)


@public
def party_polls(rng, days=50, parties=4, houses=4, each=20, quiet=3):
    """byblian/pyhoshen, models.py: ElectionCycleModel, with its 'add-mean' house effects"""
    truth = rng.dirichlet(np.full(parties, 20)) + drifting(rng, 0.004, (parties, days)).T
    true_bias = rng.normal(0, 0.005, (houses, parties))

    packed = pm.LKJCholeskyCov(
        "root", n=parties, eta=1, sd_dist=pm.HalfCauchy.dist(0.1, shape=parties), compute_corr=False
    )
    root = pm.expand_packed_triangular(parties, packed)
    shocks = [
        pm.MvNormal(name, np.zeros((length, parties)), chol=root, shape=(length, parties))
        for name, length in (("election", 1), ("quiet", quiet - 1), ("campaign", days - quiet))
    ]
    support = pt.concatenate(shocks).cumsum(0) + pm.Flat("result", shape=parties)
    bias = pm.Normal("house", 0, 0.05, shape=(houses - 1, parties - 1))
    for axis in (1, 0):
        bias = pt.concatenate([bias, -bias.sum(axis, keepdims=True)], axis)
    for length in (1, 2):
        fieldwork = rng.integers(quiet, days - length, (each, 1)) + np.arange(length)
        fieldwork[0] = quiet + np.arange(length)
        distance = abs(fieldwork[..., None] - np.arange(days))
        weights = ((1.0 + distance) ** -2).sum(1) * (np.arange(days) >= quiet)
        weights /= weights.sum(1, keepdims=True)
        house = rng.integers(0, houses, each)
        pm.MvStudentT(
            f"y_{length}",
            nu=rng.integers(500, 1000, each) - 1,
            mu=pt.dot(weights, support) + bias[house],
            chol=root / np.sqrt(length),
            observed=rng.normal(weights @ truth + true_bias[house], 0.004 / np.sqrt(length)),
        )


@public
def district_cases(rng, months=60, districts=6):
    """dhis2-chap/chap_pymc, example.py at 041bf2b"""
    weather = rng.normal(size=(months, districts, 2))
    truth = lfilter([1], [1, -0.8], rng.normal(0, 0.35, (months, districts)), axis=0)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(3 + weather @ [0.3, 0.2] + truth)))

    slopes = pm.Normal("slopes", shape=2)
    fixed = pm.Normal("base", 0, 5) + pt.tensordot(pt.as_tensor(weather), slopes, axes=[2, 0])
    sd = pm.HalfNormal("sd")
    # The source's step takes the state first, but scan passes the shock first. So its graph, kept
    # here, is a random walk whose shocks the coefficient scales, and not the AR(1) that it names.
    risk = pytensor.scan(
        lambda shock, last, keep: keep * shock + last,
        sequences=[pm.Normal("shocks", 0, sd, shape=(months, districts))],
        outputs_info=[pm.Normal("start", 0, sd, shape=districts)],
        non_sequences=[pm.Uniform("keep", -0.99, 0.99)],
        return_updates=False,
    )
    pm.NegativeBinomial("y", mu=pt.exp(fixed + risk), alpha=pm.HalfNormal("size"), observed=y)


@public
def hospital_beds(rng, n=100, ahead=14):
    """tufts-ml/single-hospital-count-forecasting, src/poisson_vs_genpoisson.py: the Poisson one"""
    y = rng.poisson(np.exp(4 + drifting(rng, 0.07, n)))
    rho = [pm.Normal("drift", 0, 0.1), pm.Normal("keep", 1, 0.1)]
    load = pm.AR("load", rho, sigma=pm.HalfNormal("sd", 0.1), constant=True, shape=n + ahead)
    pm.Poisson("y", pt.exp(load[:-ahead]), observed=y)


@public
def wastewater(rng, n=200):
    """ncluzel/SCOU_Course, Day_1/libs/SCOU_extended_3_1.py: one site, one replicate"""
    day = np.flatnonzero(np.isin(np.arange(n) % 7, (0, 2, 4)))
    noise = np.where(rng.random(day.size) < 0.05, 2.0, 0.3)
    y = rng.normal(10 + drifting(rng, 0.2, n)[day], noise)
    limit = np.quantile(y, 0.15)
    y = np.maximum(y, limit)

    start, sd = pm.Normal.dist(y[0], 5, shape=n), pm.InverseGamma("sd", 5, 1)
    level = pm.AR("level", rho=np.array([1]), sigma=sd, init_dist=start, shape=n)
    noise = pm.InverseGamma("noise", 3, 1, shape=1)[0]
    odd = pm.math.invlogit(pm.Normal("odd", -3, 0.5, shape=1))[0]
    outlier = pm.Uniform.dist(y.min() - 2 * y.std(), y.max() + 2 * y.std())
    for name, rows, term in (("seen", y > limit, pm.logp), ("censored", y <= limit, pm.logcdf)):
        usual = pt.log(1 - odd) + term(pm.Normal.dist(level[day[rows]], noise), y[rows])
        pm.Potential(name, pm.math.logaddexp(usual, pt.log(odd) + term(outlier, y[rows])).sum())


@public
def driver_volatility(rng, n=300):
    """pymc-labs/decision-lab, the variant SV in
    decision-packs/event-forecaster/opencode/skills/event-forecasting/references/continuous_driver_model.md
    """
    y = np.exp((drifting(rng, 0.15, n) - 4) / 2) * rng.standard_t(8, n)
    h = pm.GaussianRandomWalk("h", sigma=pm.HalfNormal("sd", 0.3), shape=n)
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), mu=0, sigma=pm.math.exp(h / 2), observed=y)


@public
def level_and_season(rng, years=16):
    """pymc-devs/pymc-model-catalogue,
    models/posteriordb/state_space_stochastic_level_stochastic_seasonal.py
    """
    n = 12 * years
    price, law = drifting(rng, 0.03, n) - 2, 1.0 * (np.arange(n) > 0.85 * n)
    cycle = 0.15 * np.cos(np.pi * np.arange(n) / 6)
    cycle += lfilter([1], np.ones(12), rng.normal(0, 0.005, n))
    y = rng.normal(7 + drifting(rng, 0.02, n) + cycle - 0.2 * price - 0.25 * law, 0.06)

    order = {"default_transform": None, "transform": Ordered(positive=True)}
    sd = pm.HalfStudentT("sd", nu=4, sigma=1, shape=3, initval=np.array([0.05, 0.1, 0.2]), **order)
    level = pm.Uniform("level", *(y.mean() + np.array([-3, 3]) * y.std(ddof=1)), shape=n)
    pm.Potential("steps", pm.logp(pm.Normal.dist(level[:-1], sd[1]), level[1:]).sum())
    season = pm.AR(
        "season",
        rho=np.full(11, -1.0),
        sigma=sd[0],
        ar_order=11,
        init_dist=pm.Flat.dist(shape=11),
        shape=n,
        initval=np.zeros(n),
    )
    mean = level + season
    for name, x in (("price", price), ("law", law)):
        mean += pm.Flat(f"effect_{name}") * pm.Data(name, x)
    pm.Normal("y", mean, sd[2], observed=y)
