"""Simulate the paper's Weibull case, fit it, and plot the path: ``python examples/demo.py``."""

import arviz as az
import numpy as np
import pymc as pm
import scd
from figures import band, new_axes, save

if __name__ == "__main__":
    truth = scd.TRUTH | {"shape": 0.5}
    path, y = scd.simulate("weibull", truth["shape"])
    with scd.model("weibull", y):
        idata = pm.sample(chains=4, random_seed=0)

    summary = az.summary(idata, var_names=list(truth), round_to=3)
    summary.insert(0, "truth", list(truth.values()))
    print(summary.to_string())

    (ax,) = new_axes()
    band(ax, np.arange(len(y)), idata.posterior["h"])
    ax.plot(path, color="black", linewidth=0.7, label="true path")
    ax.set(xlabel="t", ylabel="log mean duration")
    save(ax, "demo")
