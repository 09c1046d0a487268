"""Reproduce the paper's four experiments and its figures: ``python examples/paper.py``."""

import argparse

import numpy as np
import pymc as pm
import scd
import slice_sampler
from figures import new_axes, save
from scipy import stats

import pymc_ums as ums

EXPERIMENTS = [("weibull", 0.5), ("weibull", 1.0), ("gamma", 1.0), ("gamma", 2.0)]
STATES = {"h100": 99, "h500": 499, "h1000": 999}
# The paper's figures, in the order of EXPERIMENTS. Its simulated data are not ours.
PAPER_RECOVERY = {  # sd and IF
    "mu": [(0.268, 5), (0.292, 23), (0.308, 12), (0.324, 23)],
    "phi": [(0.014, 7), (0.010, 12), (0.010, 10), (0.009, 15)],
    "sigma": [(0.049, 8), (0.028, 9), (0.030, 10), (0.023, 13)],
    "shape": [(0.014, 10), (0.029, 8), (0.046, 8), (0.104, 10)],
    "h100": [(0.532, 3), (0.357, 3), (0.339, 3), (0.299, 2)],
    "h500": [(0.555, 3), (0.372, 3), (0.342, 2), (0.296, 2)],
    "h1000": [(0.658, 2), (0.454, 3), (0.526, 3), (0.469, 4)],
}
PAPER_ACCEPTANCE = [(76.8, 96.3, 27.7), (77.0, 95.9, 29.6), (77.2, 95.2, 42.7), (76.1, 89.4, 44.1)]
PAPER_KNOWN = [  # mixture, then slice: the IFs of three states, h-bar and h-med
    [(2.4, 3.6, 2.3, 6.6, 5.5), (36.0, 40.8, 27.3, 81.3, 67.2)],
    [(3.0, 3.1, 2.9, 5.3, 4.4), (11.3, 11.5, 7.8, 19.5, 19.3)],
    [(3.2, 3.0, 3.2, 5.5, 5.1), (10.2, 10.6, 11.7, 25.5, 16.6)],
    [(2.3, 2.4, 2.7, 4.5, 3.1), (6.8, 6.8, 7.8, 15.3, 11.2)],
]
# Frühwirth-Schnatter and Frühwirth (2007): weights, means and variances for the Gumbel density.
FITTED_TO_GUMBEL = [
    [0.00397, 0.0396, 0.168, 0.147, 0.125, 0.101, 0.104, 0.116, 0.107, 0.088],
    [5.09, 3.29, 1.82, 1.24, 0.764, 0.391, 0.0431, -0.306, -0.673, -1.06],
    [4.50, 2.02, 1.10, 0.422, 0.198, 0.107, 0.0778, 0.0766, 0.0947, 0.146],
]


def inefficiency(x):
    """1 + 2 (the sum of autocorrelations), up to the first pair whose sum is negative."""
    power = np.abs(np.fft.rfft(x - x.mean(), 2 * len(x))) ** 2
    covariance = np.fft.irfft(power)[: len(x) // 2 * 2]
    pairs = (covariance / covariance[0]).reshape(-1, 2).sum(axis=1)
    return 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1


def fit(law, y, known, draws):
    with scd.model(law, y, known):
        step = ums.UnifiedMixtureStep(method="paper")
        options = {"progressbar": False, "compute_convergence_checks": False}
        return pm.sample(draws, tune=draws // 5, step=step, chains=1, random_seed=0, **options)


def recovery(number, label, idata, truth, path):
    found = {name: idata.posterior[name].values[0] for name in truth}
    found |= {name: idata.posterior["h"].values[0, :, t] for name, t in STATES.items()}
    truth = truth | {name: path[t] for name, t in STATES.items()}
    for name, x in found.items():
        low, high = np.quantile(x, [0.025, 0.975])
        sd, factor = PAPER_RECOVERY[name][number]
        yield (
            f"| {label} | {name} | {truth[name]:.3f} | {x.mean():.3f} | {low:.3f} to {high:.3f} "
            f"| {x.std():.3f} ({sd:.3f}) | {inefficiency(x):.0f} ({factor}) |"
        )


def acceptance(number, label, idata):
    rates = [idata.sample_stats[f"{x}_acceptance"].values.mean() for x in ("parameter", "path")]
    rates.append(np.mean(np.diff(idata.posterior["shape"].values[0]) != 0))
    pairs = zip(rates, PAPER_ACCEPTANCE[number], strict=True)
    return (
        f"| {label} | "
        + " | ".join(f"{100 * ours:.1f} ({theirs})" for ours, theirs in pairs)
        + " |"
    )


def efficiency(label, h, paper):
    each = np.array([inefficiency(x) for x in h.T])
    ours = [
        *each[list(STATES.values())],
        inefficiency(h.mean(axis=1)),
        inefficiency(np.median(h, axis=1)),
    ]
    cells = [f"{a:.1f} ({b})" for a, b in zip(ours, paper, strict=True)]
    return f"| {label} | {' | '.join(cells)} | {each.mean():.1f} | {np.median(each):.1f} |"


def comparison(draws):
    """With mu, phi and sigma known: the mixture sampler beside a single-move slice sampler."""
    header = "| case | h100 | h500 | h1000 | path's mean | path's median | mean IF | median IF |"
    lines = [header, "| --- " * 8 + "|"]
    for (law, shape), (mixture, single) in zip(EXPERIMENTS, PAPER_KNOWN, strict=True):
        label, (_, y) = f"{law.title()} {shape:g}", scd.simulate(law, shape)
        h = fit(law, y, True, draws).posterior["h"].values[0]
        lines.append(efficiency(f"{label}, mixture", h, mixture))
        start, options = [*scd.TRUTH.values(), 1.0], {"free": False, "keep_path": True}
        _, h = slice_sampler.sample(law, y, start, draws=draws, tune=draws // 5, **options)
        lines.append(efficiency(f"{label}, slice", h, single))
    return "\n".join(lines)


def tables(draws):
    recovered = ["| case | | true | mean | 95% interval | sd | IF |", "| --- " * 7 + "|"]
    accepted = ["| case | parameters | path | shape |", "| --- " * 4 + "|"]
    for number, (law, shape) in enumerate(EXPERIMENTS):
        label, (path, y) = f"{law.title()} {shape:g}", scd.simulate(law, shape)
        idata = fit(law, y, False, draws)
        recovered += recovery(number, label, idata, scd.TRUTH | {"shape": shape}, path)
        accepted.append(acceptance(number, label, idata))
    print("\n".join(recovered), "\n".join(accepted), comparison(draws), sep="\n\n")


def mixture_density(x, weights, means, sds):
    return stats.norm.pdf(x[:, None], means, sds) @ weights


def figures():
    axes = new_axes(2, 3, height=2.4)
    for ax, (a, b) in zip(axes, [(1, 1), (2, 1), (4, 1), (0.6, 4), (2, 4), (8, 4)], strict=True):
        law = stats.loggamma(a / 2, loc=-np.log(b / 2))
        x = np.linspace(law.ppf(1e-3), law.isf(1e-6), 400)
        ax.plot(x, law.pdf(x), label="exact")
        ax.plot(
            x, mixture_density(x, *ums.unified_mixture(a, b, 1)), "r--", label="unified mixture"
        )
        ax.set_title(f"a = {a}, b = {b}, c = 1", fontsize="medium")
    save(axes[0], "paper_kernels")

    (left, right), x = new_axes(1, 2), np.linspace(-3, 8, 600)
    weights, means, variances = np.array(FITTED_TO_GUMBEL)
    exact = stats.gumbel_r.pdf(x)
    left.plot(x, exact, "k", label="Type I extreme value")
    for label, style, mixture in (
        ("unified mixture", "r--", ums.unified_mixture(2, 2, -1)),
        ("fitted to this density", "b:", (weights, means, np.sqrt(variances))),
    ):
        left.plot(x, mixture_density(x, *mixture), style, label=label)
        right.plot(x, exact - mixture_density(x, *mixture), style)
    right.set_title("exact less mixture", fontsize="medium")
    save(left, "paper_gumbel")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50_000, help="after a fifth as many to tune")
    figures()
    tables(parser.parse_args().draws)
