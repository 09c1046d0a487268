"""Rounded durations, and updates as they arrive."""

import time

import pymc as pm

import pymc_ums as ums
from benchmarks import cases, measure
from benchmarks.tables import number, table

PARAMETERS = ["mu", "phi", "sigma", "shape"]


def _rate(name):
    return measure.ours(cases.tick_model(10_000, getattr(ums, name))).rate


def _seconds():
    """Of the default fit, with one chain for each of two cores, and of a second update."""
    options = {"chains": 2, "cores": 1, "var_names": PARAMETERS, "random_seed": 0, **measure.QUIET}
    models, clock = [cases.tick_model(n) for n in (49_900, 50_000, 50_100)], [time.process_time()]
    idata = pm.sample(model=models[0], **options)
    for model in models[1:]:
        clock.append(time.process_time())
        idata = ums.update(idata, model=model, random_seed=0)
    return clock[1] - clock[0], time.process_time() - clock[2]


def ticks():
    weibull, gamma = (measure.alone(_rate, x) for x in ("WeibullDuration", "GammaDuration"))
    fit, update = measure.alone(_seconds)
    rows = [
        ["10,000 merged ticks, Weibull", f"{number(weibull)} ESS/s"],
        ["the same, Gamma", f"{number(gamma)} ESS/s, or {gamma / weibull:.2f} of that"],
        ["a fit of 50,000: two chains of 1,000 + 1,000", f"{fit:.0f} s"],
        ["`update` with 100 more", f"{update:.1f} s, or {fit / update:.0f} times as fast"],
    ]
    return table(["task", "result"], rows)
