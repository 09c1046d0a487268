"""Check a reading against the model's own logp, so that a misreading cannot go unnoticed."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable

from pymc_ums.core.likelihood.general import General
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.target import Conditional
from pymc_ums.reading.graphs.evaluation import without_draws
from pymc_ums.reading.graphs.questions import as_float
from pymc_ums.reading.graphs.staging import DataFunction
from pymc_ums.reading.scalar.model_target import ModelTarget
from pymc_ums.reading.structure import Observed

SPREADS = (0.0, 0.1, 0.4, 1.0)  # of the test points about the model's initial point
RELATIVE, ABSOLUTE = 1e-8, 1e-5
ROUNDING = 1e-14  # of the largest observation, which each side may subtract in another order
FAR_TAIL = 12.0
"""This far below an observation's best log density, PyMC's own may have lost its digits."""


class Comparison(NamedTuple):
    """Our elementwise log density of one variable, and the model's."""

    ours: Array
    theirs: Array
    floor: Array | float = -np.inf


def verify(target: ModelTarget) -> None:
    """Raise unless the target's log density is the model's, term by term, at several points."""
    structure, graphs = target.structure, target.graphs
    model = structure.model
    groups: dict[Variable, list[Observed]] = {}
    for observed in graphs.observed:
        if observed.rv not in graphs.leaves:
            groups.setdefault(observed.rv, []).append(observed)
    variables = [structure.path, *groups]
    reference = target.reference = target.reference or _reference(target, groups)
    rng = np.random.default_rng(0)
    finite = np.zeros(len(variables) + 1, bool)
    with np.errstate(all="ignore"):
        sizes = (np.abs(x.y[np.isfinite(x.y)]).max(initial=0) for x in target.laws(target.default))
        tolerance = ABSOLUTE + ROUNDING * max(sizes, default=0)
        for spread in SPREADS:
            values, conditional = _test_values(rng, target, spread)
            guesses = target.guesses(values)
            h = _test_path(rng, target, conditional, guesses)
            point = dict(target.point) | {graphs.path_value.name: h.reshape(target.shape)}
            for x, part in graphs.slices.items():
                point[x.name] = values[part].reshape(graphs.shapes[x.name]).astype(x.dtype)
            theirs = reference(*(point[x.name] for x in model.value_vars))
            ours = _our_terms(target, conditional, h, guesses)
            if not np.isfinite(theirs[-1]) and not np.isfinite(conditional.log_prior):
                continue
            comparisons = [
                Comparison(conditional.prior.log_density(h), theirs[0].ravel()),
                *(_line_up(groups[x], ours[x], theirs[i]) for i, x in enumerate(groups, start=1)),
                Comparison(np.array([conditional.log_prior]), theirs[-1].ravel()),
            ]
            for position, comparison in enumerate(comparisons):
                _compare(target, variables[position % len(variables)], comparison, tolerance)
                finite[position] |= np.isfinite(comparison.ours).all()
    if not finite.all():
        name = "a prior" if not finite[-1] else f"'{variables[np.argmin(finite)].name}'"
        raise ValueError(
            f"The log density of {name} is not finite at or near the model's initial point. "
            "Find the cause with model.debug(), and set `initval=` on the variables at fault."
        )
    target.verified = True


def _reference(target: ModelTarget, groups: dict[Variable, list[Observed]]) -> DataFunction:
    """The model's elementwise logp of the path and of ``groups``, and the sum of the rest."""
    model = target.structure.model
    # A copy, since a frozen model keeps the list that it returns.
    logps = list(model.logp(vars=[target.structure.path, *groups], sum=False))
    for position, (observed, *_) in enumerate(groups.values(), start=1):
        if observed.density is not None:
            continue
        if observed.rv in model.free_RVs and model.rvs_to_transforms[observed.rv] is not None:
            logps[position] -= model.rvs_to_values[observed.rv]  # the log transform's Jacobian
        if isinstance(observed.rv.owner.op, PartialObservedRV):
            logps[position] = pt.zeros(observed.law.y.shape)[observed.present].set(logps[position])
        logps[position] = pt.where(observed.present, logps[position], 0.0)
    prior = sum((x.sum() for x in target.graphs.priors), as_float(0))
    with model:
        return DataFunction(model.value_vars, without_draws([*logps, prior]))


def _test_values(
    rng: np.random.Generator, target: ModelTarget, spread: float
) -> tuple[Array, Conditional]:
    step = spread * rng.standard_normal(target.default.size)
    for x, part in target.graphs.slices.items():
        step[part] *= x.dtype.startswith("float")
    centre = target.evaluate(target.default)
    for _ in range(30):  # regressors in large units need small steps
        moved = target.evaluate(target.default + step)
        shifts = [
            np.abs(a.offset - b.offset) for a, b in zip(moved.terms, centre.terms, strict=True)
        ]
        if all(np.all(shift < 5) for shift in shifts):
            break
        step /= 4
    return target.default + step, target.evaluate(target.default + step)


def _test_path(
    rng: np.random.Generator, target: ModelTarget, model: Conditional, guesses: list[Array]
) -> Array:
    """A path near what the data suggest, where the model's own logp is at its most accurate."""
    h = np.zeros(target.marks.size)
    for term, guess in zip(model.terms, guesses, strict=True):
        states = (guess - term.offset) / term.slope
        known = np.isfinite(states)
        h[(np.arange(h.size) if term.index is None else term.index)[known]] = states[known]
    moved = h + 0.3 * rng.standard_normal(h.size)
    if any(isinstance(term.form, General) for term in model.terms):  # which may have walls
        for other in (0.9 * h + 0.1 * moved, h, target.start):
            moved = np.where(np.isfinite(model.log_likelihood(moved)), moved, other)
    return moved


def _our_terms(
    target: ModelTarget, model: Conditional, h: Array, guesses: list[Array]
) -> dict[Variable, list[Array]]:
    """For each part of each variable, its log density and the floor of `Comparison`."""
    parts: dict[Variable, list[Array]] = {}
    terms = iter(zip(model.terms, guesses, strict=True))
    for observed in target.graphs.observed:
        pieces = [next(terms) for _ in observed.pieces]
        density, best = sum(  # type: ignore[misc]
            term.log_density(np.stack([term.predictor(h), guess])) for term, guess in pieces
        )
        floor = np.where(np.isfinite(best), best - FAR_TAIL, -np.inf)
        parts.setdefault(observed.rv, []).append(np.stack([density, floor]))
    return parts


def _line_up(group: list[Observed], parts: list[Array], theirs: Array) -> Comparison:
    """Term by term where that can be done, and else in total."""
    (ours, floor), theirs, density = parts[0], theirs.ravel(), group[0].density
    if density is None:
        return Comparison(ours, theirs, floor)
    present = ~np.isnan(density.y.get_value(borrow=True)).ravel()
    theirs = theirs[present] if theirs.size == present.size else theirs
    total = sum(part[0].sum() for part in parts)
    # One invalid parameter makes every term of PyMC's -inf, and only one of ours.
    if len(parts) == 1 and theirs.size == present.sum() and np.isfinite(total):
        return Comparison(ours[present], theirs, floor[present])
    if total > -np.inf and any(np.any(part[0] < part[1]) for part in parts):
        return Comparison(np.array([total]), theirs.sum(keepdims=True), np.inf)  # in a far tail
    return Comparison(np.array([total]), theirs.sum(keepdims=True))


def _compare(
    target: ModelTarget, variable: Variable, comparison: Comparison, tolerance: float
) -> None:
    ours, theirs, floor = comparison
    if ours.shape != theirs.shape:
        raise target.structure.refusal(
            variable, "its parameters have more elements than its data. Give them the same shape"
        )
    ours, theirs = (np.where(np.isnan(x), -np.inf, x) for x in (ours, theirs))
    agree = np.isclose(ours, theirs, rtol=RELATIVE, atol=tolerance)
    agree |= (ours < floor) & (theirs < floor)
    if not agree.all():
        first = int(np.argmin(agree))
        raise target.structure.refusal(
            variable,
            f"the step reads its log density at position {first} as {ours[first]:.10g}, but the "
            f"model gives {theirs[first]:.10g}. Check that the data are possible under the model, "
            "and that its parameters are valid for every value of the path",
        )
