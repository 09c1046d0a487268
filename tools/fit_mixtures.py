"""Fit the normal mixtures in ``pymc_ums/core/likelihood/mixtures.json``.

Each row approximates the log-gamma kernel f(x) = exp(nu x - e^x) at one shape nu, by least
squares on the log density with weights f^0.7. A row gets the fewest components for which the sd
of log(f / g) is at most ``TOLERANCE``. Run ``python tools/fit_mixtures.py``.
"""

import json
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

TABLE = Path(__file__).parents[1] / "pymc_ums" / "core" / "likelihood" / "mixtures.json"
TOLERANCE = 5e-3
SIZES = (4, 6, 8, 10, 12, 14, 16, 20)
TRUSTED_ERROR = 0.1
HALVES = np.array([-0.5, 0, 0.5])


def step(nu):
    """The ratio to the next shape: 19% for small nu, and one sd of x where f is narrow."""
    return min(2 ** (1 / 4), np.exp(nu**-0.5))


def shapes():
    grid = [0.5 * 2 ** (-18 / 4)]
    while grid[-1] < 1100:
        grid.append(grid[-1] * step(grid[-1]))
    return grid


def nodes(nu):
    """Points that resolve both the long left tail and the sharp right edge, with their widths."""
    law = stats.loggamma(nu)
    score = np.linspace(-6.5, 6.5, 320)
    x = np.where(score < 0, law.ppf(stats.norm.cdf(score)), law.isf(stats.norm.sf(score)))
    return x, np.gradient(x), law.logpdf(x)


def components(packed, x):
    log_weight, mean, log_sd = packed.reshape(3, -1, 1)
    z = (x - mean) * np.exp(-log_sd)
    return log_weight - log_sd - 0.5 * (z * z + np.log(2 * np.pi)), z, np.exp(-log_sd)


def log_ratio(packed, x, log_f):
    return log_f - special.logsumexp(components(packed, x)[0], axis=0)


def first_guess(nu, size, reach):
    law = stats.loggamma(nu)
    score = np.linspace(-1, 1, size) * min(reach, 0.4 * size)
    mean = law.ppf(stats.norm.cdf(score))
    log_weight = special.log_softmax(-0.6 * score**2)
    return np.concatenate([log_weight, mean, np.log(0.8 * np.gradient(mean))])


def fit(nu, start):
    x, width, log_f = nodes(nu)
    root_weight = np.sqrt(special.softmax(0.7 * log_f + np.log(width)))

    def jacobian(packed):
        log_terms, z, inverse_sd = components(packed, x)
        share = special.softmax(log_terms, axis=0)
        return -(np.vstack([share, share * z * inverse_sd, share * (z * z - 1)]) * root_weight).T

    packed = optimize.least_squares(
        lambda packed: root_weight * log_ratio(packed, x, log_f),
        start,
        jacobian,
        method="lm",
        x_scale="jac",
        max_nfev=400,
    ).x
    error = log_ratio(packed, x, log_f)
    if np.exp(packed.reshape(3, -1)[2].min()) < 0.1 / np.sqrt(1 + nu):
        return packed, np.inf  # a spike that fits one node, and spoils the gap to the next
    # The row also serves the shapes up to half a step away.
    served = [tilt * x + log_f + np.log(width) for tilt in nu * (step(nu) ** HALVES - 1)]
    return packed, max(np.sqrt(np.cov(error, aweights=special.softmax(w))) for w in served)


def row(nu):
    for size in SIZES:
        fits = [fit(nu, first_guess(nu, size, reach)) for reach in (2.8, 3.2, 3.8)]
        packed, error_sd = min(fits, key=lambda result: result[1])
        if error_sd <= TOLERANCE:
            break
    x, _, log_f = nodes(nu)
    bad = np.abs(log_ratio(packed, x, log_f)) > TRUSTED_ERROR
    lower = x[bad & (x < np.log(nu))].max(initial=x[0])
    upper = x[bad & (x > np.log(nu))].min(initial=x[-1])
    log_weight, mean, log_sd = packed.reshape(3, -1)
    print(f"nu {nu:9.3f}  components {size:2d}  sd of log(f/g) {error_sd:.1e}")
    return {
        "nu": round(nu, 8),
        "trusted": [round(lower, 4), round(upper, 4)],
        "log_weight": log_weight.round(7).tolist(),
        "mean": mean.round(7).tolist(),
        "sd": np.exp(log_sd).round(7).tolist(),
    }


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        rows = [json.dumps(row(nu)) for nu in shapes()]
    TABLE.write_text("[\n" + ",\n".join(rows) + "\n]\n")
