"""Rounded durations, and updates as they arrive."""

import sys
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
        ["ESS/s of Gamma over Weibull, on 10,000 merged ticks", number(gamma / weibull)],
        ["a fit of 50,000 ticks over an `update` with 100 more, in time", number(fit / update)],
    ]
    print(f"{weibull=:.0f} {gamma=:.0f} {fit=:.1f} {update=:.1f}", file=sys.stderr)
    return table(["measure", "ratio"], rows)
