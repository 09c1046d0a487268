"""One factor or two? ``python examples/two_factors.py [durations.csv]``.

The file's first column holds positive durations, with the daily pattern taken out. With no file,
the script simulates a slow and a fast factor.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from figures import band, new_axes, save

import pymc_ums as ums


def simulate(n=2000):
    slow = ums.LatentAR1.dist(1.0, 0.98, 0.1, shape=n)
    fast = ums.LatentAR1.dist(0.0, 0.3, 0.6, shape=n)
    return pm.draw(ums.WeibullDuration.dist(slow + fast, 1.5), random_seed=np.random.default_rng(0))


def duration_model(y, factors):
    """The ranges of the two phi do not overlap, or the factors could swap places."""
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 5), pm.Uniform("phi_slow", 0.8 if factors == 2 else -1, 1)
        h = ums.LatentAR1("slow", mu, phi, pm.HalfNormal("sd_slow", 1), shape=len(y))
        if factors == 2:
            phi = pm.Uniform("phi_fast", -1, 0.8)
            h += ums.LatentAR1("fast", 0, phi, pm.HalfNormal("sd_fast", 1), shape=len(y))
        ums.WeibullDuration("y", h, pm.Uniform("gamma", 0, 10), observed=y)
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    y = pd.read_csv(options.file).iloc[:, 0].to_numpy() if options.file else simulate()

    evidence, scores = {}, {}
    for factors in (1, 2):
        with duration_model(y, factors) as model:
            step, draws = ums.UnifiedMixtureStep(), options.draws
            idata = pm.sample(draws, tune=draws, step=step, chains=2, random_seed=0)
            evidence[factors] = ums.log_marginal_likelihood(idata, draws=300, random_seed=0)
            terms = ums.predictive_log_likelihood(idata, draws=10)
        scores[factors] = terms.mean(("chain", "draw")).cumsum("time")
        names = [rv.name for rv in model.free_RVs if rv.ndim == 0]
        print(az.summary(idata, var_names=names).to_string())
        print(f"Mean log-likelihood of {factors} factor(s): {float(scores[factors][-1]):.1f}")
    gain = float(evidence[2]["estimate"] - evidence[1]["estimate"])
    error = float(np.hypot(evidence[2]["standard_error"], evidence[1]["standard_error"]))
    print(f"log Bayes factor for two factors: {gain:.2f} ± {error:.2f}")

    (top, bottom), trades = new_axes(2, height=2.4), np.arange(len(y))
    top.plot(trades, y, ".", color="lightgrey", markersize=2, label="duration", zorder=0)
    band(top, trades, np.exp(idata.posterior["slow"]))
    top.set(yscale="log", ylabel="exp(slow factor)", ylim=np.quantile(y, [0.005, 1]))
    bottom.plot(trades, scores[2] - scores[1], color="black", linewidth=1)
    bottom.set(xlabel="trade", ylabel="log-likelihood gained\nby the fast factor")
    save(top, "two_factors")
