"""From trade timestamps to a fitted SCD model: ``python examples/trades.py [trades.csv]``.

The file needs a column ``time``. With no file, the script simulates ticks whose mean duration is
3 s. With ``--ties merge``, trades that share a second count as one, and the law is told so.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from figures import band, new_axes, save

import pymc_ums as ums

HOURS = ("09:30", "16:00")
OPEN, CLOSE = 9.5 * 3600, 16 * 3600
TRUTH = {"mu": 1.0, "phi": 0.95, "sigma": 0.12, "gamma": 0.8}
NAMES = [*TRUTH, "beta"]


def true_curve(time_of_day):
    """Trading is slowest around midday."""
    return 0.3 - 1.2 * (2 * (time_of_day - OPEN) / (CLOSE - OPEN) - 1) ** 2 / 2


def simulate_times(days=2, seed=0):
    """Trades whose durations are rounded to whole seconds."""
    rng, times = np.random.default_rng(seed), []
    mu, phi, sigma, gamma = TRUTH.values()
    path = ums.LatentAR1.dist(mu, phi, sigma, shape=(days, 20_000))
    for day, units in enumerate(pm.draw(ums.WeibullDuration.dist(path, gamma), random_seed=rng)):
        clock = [OPEN]
        for unit in units:
            clock.append(clock[-1] + np.round(unit * np.exp(true_curve(clock[-1]))))
            if clock[-1] > CLOSE:
                break
        times.append(
            pd.Timestamp("2024-01-08") + pd.to_timedelta(day * 86400 + np.array(clock), "s")
        )
    return np.concatenate(times)


def latent_path(n, restart):
    mu = pm.Normal("mu", 0, 5)
    phi = pm.Uniform("phi", -1, 1)
    sigma = pm.HalfNormal("sigma", 1)
    return ums.LatentAR1("h", mu, phi, sigma, restart=restart, shape=n)


def tick_model(ticks, resolution=1.0, merged=False, df=8, path=latent_path):
    """``merged`` must say whether the ticks were made with ``ties="merge"``."""
    basis = ums.diurnal_basis(ticks["time_of_day"], df)
    with pm.Model() as model:
        h = path(len(ticks), restart=ticks["restart"])
        log_mean = h + basis @ pm.Normal("beta", 0, 1, shape=df)
        gamma = pm.Uniform("gamma", 0, 10)
        ums.WeibullDuration(
            "y", log_mean, gamma, resolution=resolution, merged=merged, observed=ticks["duration"]
        )
    return model


def fit(model, draws, chains=2):
    return pm.sample(draws, tune=400, chains=chains, model=model, var_names=NAMES, random_seed=0)


def plot(ticks, model, idata, simulated):
    top, bottom = new_axes(2)
    grid = np.linspace(ticks["time_of_day"].min(), ticks["time_of_day"].max(), 200)
    basis = ums.diurnal_basis(ticks["time_of_day"], idata.posterior["beta"].shape[-1], at=grid)
    curves = idata.posterior["mu"].values[..., None] + idata.posterior["beta"].values @ basis.T
    band(top, grid / 3600, np.exp(curves))
    if simulated:
        top.plot(grid / 3600, np.exp(TRUTH["mu"] + true_curve(grid)), "k--", label="truth")
    top.set(xlabel="hour of the day", ylabel="mean duration where h = mu, s")

    # The trace has no path. A short chain that keeps it is enough for a picture.
    path = pm.sample(
        200, tune=30, chains=1, model=model, random_seed=0, compute_convergence_checks=False
    )
    first_day = slice(np.append(np.flatnonzero(ticks["restart"]), len(ticks))[1])
    band(
        bottom,
        ticks["time_of_day"].to_numpy()[first_day] / 3600,
        path.posterior["h"].values[..., first_day],
    )
    bottom.set(xlabel="hour of the first day", ylabel="h")
    save(top, "trades")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--ties", choices=["keep", "merge"], default="keep")
    mistakes = parser.add_argument_group("mistakes, to see what they cost; both merge the ties")
    mistakes.add_argument("--ignore-merging", action="store_true", help="leave merged=True out")
    mistakes.add_argument("--ignore-rounding", action="store_true", help="leave resolution out too")
    options = parser.parse_args()
    times = pd.read_csv(options.csv)["time"] if options.csv else simulate_times()

    mistaken = options.ignore_merging or options.ignore_rounding
    ticks = ums.trade_durations(times, hours=HOURS, ties="merge" if mistaken else options.ties)
    print(f"{len(ticks)} durations, mean {ticks['duration'].mean():.1f} s")
    resolution = None if options.ignore_rounding else 1.0
    model = tick_model(ticks, resolution, merged=options.ties == "merge" and not mistaken)
    idata = fit(model, options.draws, options.chains)
    print(az.summary(idata, round_to=3).to_string())
    plot(ticks, model, idata, simulated=not options.csv)
    if not options.csv:  # the basis has mean 0, so the curve's own mean goes into mu
        print(
            "The truth:",
            TRUTH | {"mu": TRUTH["mu"] + float(true_curve(ticks["time_of_day"]).mean())},
        )
