"""What each fast path and heuristic gains: a model's speed with it, over that without it."""

import sys
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy import stats

import pymc_ums as ums
from benchmarks import cases, kinds, measure
from benchmarks.tables import number, table
from pymc_ums.core.moves.proposals import Funnel
from pymc_ums.core.sampler import adaptive
from pymc_ums.core.settings import GENERAL, RIDGES, ROUTES, SKEWNESS
from pymc_ums.core.tuning import proposal_fit
from pymc_ums.general import hidden_scales, rows, vectorised
from pymc_ums.step import planning

SEEDS = 2
ROUGH = partial(cases.on_the_grid, 0.5, 2.0)
BY_GRADIENTS = planning, "_against", lambda *_: "it is being measured"


def _no_funnel(draws, drivers, slopes):
    return Funnel(np.median(draws, axis=0), 0 * slopes), draws


SWITCHES = {
    ("compiled sweep", "Weibull 1"): (adaptive, "fits", lambda _: False),
    ("funnels", "Weibull 1"): (proposal_fit, "straighten", _no_funnel),
    ("ridges", "rough durations"): (RIDGES, "most_shapes", 0),
    ("skewed approximation", "rough durations"): (SKEWNESS, "longest", 0),
    ("skewed transport of a block", "two_factor_ibm"): BY_GRADIENTS,
    ("sweeps of a panel", "20 volatilities"): BY_GRADIENTS,
    ("sparse factor for a wide block", "many_effects"): (ROUTES, "widest", 10**9),
    ("trial of both routes", "background_rate"): (ROUTES, "most_states", 0),
    ("hidden scales", "student_shocks"): (hidden_scales, "MOST_PER_STATE", 0),
    ("frozen layers", "mortality"): (GENERAL, "fewest_frozen", 10**9),
    ("glides", "path_as_a_potential"): (GENERAL, "glides", (0.0, 0.0, 0.0)),
    ("long rows", "latent_gp"): (rows, "_is_long", lambda *_: False),
    ("vectorised functions", "crossed_effects"): (vectorised, "FEWEST", 10**9),
}
MODELS = cases.HEADLINE | kinds.MODELS | {"rough durations": ROUGH, "20 volatilities": cases.panel}


def _rate(name, switch):
    with ExitStack() as stack:
        for one in (measure, "SHORTEST_RUN", 1.0), (measure, "LONGEST_RUN", 6.0), switch:
            if one:
                stack.enter_context(patch.object(*SWITCHES.get(one, one)))
        step = ums.UnifiedMixtureStep(model=(model := MODELS[name]()))
        return stats.gmean([measure.ours(model, seed, step).rate for seed in range(SEEDS)])


def heuristics():
    lines, usual = [], {}
    for switch in SWITCHES:
        name = switch[1]
        usual[name] = usual.get(name) or measure.alone(_rate, name, None)
        lines.append([*switch, f"{number(usual[name] / measure.alone(_rate, name, switch))}×"])
        print(*lines[-1], file=sys.stderr, flush=True)
    return table(["switched off", "on the model", "it gains"], lines)
