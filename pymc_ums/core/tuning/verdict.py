"""Judge whether gradients would sample a model faster than these moves do."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.likelihood.general import General
from pymc_ums.core.likelihood.terms import Centre, Term
from pymc_ums.core.likelihood.vector_terms import VectorTerm
from pymc_ums.core.tuning.learnt import AdaptiveTuning

MOST_SWEEPS = (40, 7)
"""For an effective draw; the second for a model that suits gradients, which then need about 8."""
SKEWED_COST = 6  # of a sweep with the skewed approximation, in plain ones
REACH = np.linspace(-4, 4, 17)  # in sds about a centre
VALLEY = 2.0  # of the log density


def noted(tuning: AdaptiveTuning, state: State) -> AdaptiveTuning:
    """Gradients lose by far on a panel's funnels, a duration's wall and tied predictors.

    And they would not cross between a likelihood's peaks, as the single-site move does.
    """
    if _cost(tuning) < min(MOST_SWEEPS):
        return tuning
    pairs = zip(state.model.terms, tuning.centres, strict=True)
    suits = not state.approximation.target.layout.series.size and all(
        _is_mild(term, tuning) and not _has_valley(term, centre) for term, centre in pairs
    )
    return tuning._replace(findings=tuning.findings._replace(suits_gradients=suits))


def too_slow(tuning: AdaptiveTuning) -> str | None:
    """What an effective draw has cost, if that is more than gradients would."""
    if _cost(tuning) < MOST_SWEEPS[tuning.findings.suits_gradients]:
        return None
    kind = "sweeps" if tuning.typical is None else "costly sweeps"
    return f"{tuning.findings.inefficiency:.0f} {kind}"


def _cost(tuning: AdaptiveTuning) -> float:
    return tuning.findings.inefficiency * (1 if tuning.typical is None else SKEWED_COST)


def _is_mild(term: Term | VectorTerm, tuning: AdaptiveTuning) -> bool:
    if isinstance(term, VectorTerm):
        return tuning.typical is None and len(term.predictors.weights) == 1
    return isinstance(term.form, General) and not term.form.walled


def _has_valley(term: Term | VectorTerm, centre: Centre) -> bool:
    """Where the chain has been."""
    density = np.vstack([term.log_density(centre.mean[None] + k * centre.sd) for k in REACH])
    left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    return bool(np.any(np.minimum(left, right) > density + VALLEY))
