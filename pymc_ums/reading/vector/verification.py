"""Check a reading against the model's own logp, so that a misreading cannot go unnoticed."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_ums.core.numerics.jit import Array
from pymc_ums.distributions.validation import naming, refuse
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.questions import as_float
from pymc_ums.reading.graphs.staging import DataFunction

if TYPE_CHECKING:
    from pymc_ums.reading.vector.target import VectorTarget

SPREADS = (0.0, 0.03, 0.1, 0.3)  # of the test points about the model's initial point
RELATIVE, ABSOLUTE = 1e-8, 1e-5
FAR_TAIL = -30.0
"""Below this log density of one observation, PyMC's formula may need its rewrites to hold."""


def verify(target: "VectorTarget") -> None:
    """Raise unless each term of the target's log density is the model's, at several points."""
    model, rng = target.structure.model, np.random.default_rng(0)
    rest = sum((x.sum() for x in target.rest), as_float(0))
    with model:
        reference = DataFunction(model.value_vars, [*target.terms.values(), rest])
    value_of = Evaluator({x: target.point[x.name] for x in model.value_vars})
    rows = [target.present(x, value_of) for x in target.terms] + [np.zeros(1, np.intp)]
    variables, compared = [*target.terms, target.structure.path], np.zeros(len(rows), bool)
    moved = compared.copy()
    for spread in SPREADS:
        values, h, point = _test_point(rng, target, spread)
        with np.errstate(all="ignore"):
            ours = target.by_term(values, h)
        theirs = [np.ravel(x)[own] for x, own in zip(reference(*point), rows, strict=True)]
        if not spread:
            first = theirs
        for i, (variable, total, parts) in enumerate(zip(variables, ours, theirs, strict=True)):
            if not np.isfinite(parts).all():
                continue
            if abs(total - parts.sum()) <= ABSOLUTE + RELATIVE * np.abs(parts).sum():
                compared[i] = True
                moved[i] |= spread > 0  # at the initial point most squares are 0
            elif parts.min(initial=0) > FAR_TAIL or (spread == SPREADS[-1] and not moved[i]):
                raise target.structure.refusal(
                    variable,
                    f"the step reads its log density as {total:.10g}, but the model gives "
                    f"{parts.sum():.10g}. Write it with plain distributions and operations",
                )
    for i in np.flatnonzero(~compared).tolist():
        remedy = (
            "Check that its law can produce its data, and its regressors for NaN; or find the "
            "cause with model.debug(), and set `initval=` on the variables at fault."
        )
        density = np.zeros(rows[i].max() + 1)
        density[rows[i]] = first[i]
        with naming(variables[i].name if i < len(target.terms) else "a prior"):
            refuse("at the initial point, the log density", density, ~np.isfinite(density), remedy)
        raise target.structure.refusal(variables[i], "its log density is nowhere the model's")
    target.verified = True


def _test_point(
    rng: np.random.Generator, target: "VectorTarget", spread: float
) -> tuple[Array, Array, list[np.ndarray]]:
    """The values and states, and the same as the arguments of the model's logp."""
    step, shift = (spread * rng.standard_normal(x.size) for x in (target.default, target.start))
    for x, part in target.slices.items():
        step[part] *= x.dtype.startswith("float")
    with np.errstate(all="ignore"):
        before = target.guesses(target.default)
        for _ in range(30):  # regressors in large units need small steps
            terms = target.evaluate(target.default + step).terms
            moved = (x.predictor(target.start + shift) for x in terms)
            if not any(np.any(abs(a - b) > 3) for a, b in zip(moved, before, strict=True)):
                break
            step, shift = step / 4, shift / 4
    values, h = target.default + step, target.start + shift
    point = target.point | target.states.scatter(h)
    for x, part in target.slices.items():
        point[x.name] = values[part].reshape(point[x.name].shape).astype(x.dtype)
    return values, h, [point[x.name] for x in target.structure.model.value_vars]
