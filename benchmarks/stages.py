"""Each stage's share of a compiled sweep, beside its floor: ``python -m benchmarks.stages``.

A stage's kernels are timed alone, on a tuned chain's arrays. Its floor is what cannot be left out:
a chain of dependent multiply-adds for a recursion, NumPy's ``exp`` or ``log``, or a copy.
"""

import logging
import timeit

import numba
import numpy as np

from benchmarks import cases
from benchmarks.costs import sweep_seconds, tuned
from benchmarks.tables import print_table
from pymc_ums.core.approximation.gaussian import add_likelihood
from pymc_ums.core.gaussian import ar1, kalman
from pymc_ums.core.likelihood import terms
from pymc_ums.core.moves.block import accept_blocks
from pymc_ums.core.numerics import noise

CASES = ("Weibull 1", "IBM")


@numba.njit(fastmath={"contract"})
def recursion(x, out):
    last = 0.0
    for t in range(x.size):
        out[t] = last = 0.5 * last + x[t]


def seconds(function, *arguments):
    return min(timeit.repeat(lambda: function(*arguments), number=100, repeat=9)) / 100


def stages(case):
    """By stage, the seconds that it takes in a sweep, and its floor."""
    step, point = tuned(cases.HEADLINE[case](), 1000)
    whole = min(sweep_seconds(step, point, 1000) for _ in range(5))
    state, tuning = step._direct.sampler._latest, step.memory.tuning
    h, (plan,), (term,), prior = state.h, tuning.plans, state.model.terms, state.model.prior
    pseudo, factor = state.approximation.pseudo, state.approximation.factor.backward
    u, room, one = noise.normals(step.rng, h.size), np.zeros((3, h.size)), np.zeros(1)
    nodes, a, b = term.nodes(tuning.centres[0]), *room[:2]
    draws = 1 + plan.moves + (0 if plan.probes is None else 2 * len(plan.probes.ends))
    filters, densities = 1 + plan.moves, draws + 3 * plan.moves
    others = [
        (1, ar1.mark_knots, prior.marks.copy(), *tuning.gaussian_knots[:2], 0.5),
        (1, ar1.pseudo_log_ratio, h, u, *pseudo, a),
        (1, accept_blocks, h, u, a, b, 0 * u, prior.marks, 0.5),
        (1, kalman.whiten, factor, prior.level, h, a),
        (draws, terms.predict, 0.0, 1.0, None, h, a),
        (draws, kalman.log_prior_kernel, *prior, h, one),
        (draws, add_likelihood, one, u, np.zeros(1), factor[kalman.SD], h, 0.0),
        (plan.moves, terms.fit_parabolas, nodes, term.log_density(nodes), a, b),
        (plan.moves, terms.add_by_state, a, b, *pseudo, 0.0, 1.0, None),
    ]
    chain = seconds(recursion, u, a)
    found = {
        "forward filters": (
            filters * seconds(kalman.forward_filter, *prior, *pseudo, h, room, one),
            filters * 2 * chain,
        ),
        "backward passes": (
            draws * seconds(kalman.backward_sample, factor, prior.level, u, 1, a),
            draws * chain,
        ),
        "likelihoods": (
            densities * seconds(term.form.log_density, nodes) / 3,
            densities * seconds(np.exp, nodes, room) / 3,
        ),
        "normal numbers": (seconds(noise.fill_normals, 0.5, a), seconds(np.log, 1 + u * u, a)),
        "the other passes": (
            sum(count * seconds(*call) for count, *call in others),
            sum(count for count, *_ in others) * seconds(np.copyto, a, u),
        ),
        "priors and links": (
            plan.moves * seconds(step._direct.sampler._compiled._store.fill, 0),
            0.0,
        ),
    }
    spent, floor = np.sum(list(found.values()), axis=0)
    return found | {"Python, copies, rarer moves": (whole - spent, 0.0), "all": (whole, floor)}


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with np.errstate(all="ignore"):
        results = [stages(case) for case in CASES]
    rows = [[name] for name in results[0]]
    for result in results:
        for row, (spent, floor) in zip(rows, result.values(), strict=True):
            row += [f"{1e6 * spent:.0f}", f"{spent / result['all'][0]:.0%}", f"{1e6 * floor:.0f}"]
    print_table(["stage", *(x for case in CASES for x in (f"{case}, µs", "share", "floor"))], rows)
