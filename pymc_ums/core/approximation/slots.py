"""A scalar path's Gaussian approximation at several values, laid out for compiled code.

A slot holds in plain arrays what an `Approximation` holds in objects, and the functions here are
its methods. They call the same kernels. There is one term, whose columns all have an element for
each observation, and whose form is called by its address: so one compilation serves every law.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximation, add_likelihood
from pymc_ums.core.gaussian import ar1, kalman
from pymc_ums.core.gaussian.algebra import Marks
from pymc_ums.core.likelihood import terms
from pymc_ums.core.numerics import pointers
from pymc_ums.core.numerics.jit import Array, Column, Index, helper

LONGEST = 100_000
"""States or observations. Beyond it, slots would take memory and save no time."""
READY, NEW_VALUES, NEW_FORM = range(3)  # of `Slots.stale`


class Slots(NamedTuple):
    """Each array leads with an axis of slots."""

    values: Array
    log_prior: Array
    coefficients: Array  # of the `AR1`
    level: Array
    columns: Array  # (slots, 2 + those of the form, observations): first the offset and the slope
    stale: Index
    parabolas: Array  # (slots, 2, observations): the precision and the linear term, in eta
    pseudo: Array  # the same by state
    factor: Array
    log_det: Array


class Common(NamedTuple):
    """What all slots share, and room to work in."""

    marks: Marks
    form: int  # its address
    states: Index  # by observation; empty if observation t sees state t
    inactive: Index
    nodes: Array
    work: Array  # like the nodes
    sums: Array  # by series


def fits(approximation: Approximation) -> bool:
    """Can slots hold the approximations of this model?"""
    target, own = approximation.target, approximation.model.terms
    return (
        type(approximation) is Approximation
        and target.scalar
        and len(own) == 1
        and 0 < approximation.parabolas.centres[0].mean.size <= LONGEST >= target.marks.size
        and own[0].form.in_matrices() is not None
    )


class Store:
    """Some slots, and the `Approximation` from which each was filled."""

    def __init__(self, example: Approximation, count: int) -> None:
        prior, (term,), size = example.model.prior, example.model.terms, example.target.marks.size
        nodes, none = term.nodes(example.parabolas.centres[0]), np.empty(0, np.intp)
        rows, observations = example.target.rows, nodes.shape[1]
        shapes = [example.values.shape, (), prior.coefficients.shape, np.shape(prior.level)]
        shapes += [(2 + len(term.form.columns), observations), ()]
        shapes += [(2, observations), (2, size), (3, size), (rows,)]
        slots = Slots._make(np.zeros((count, *shape)) for shape in shapes)
        self.slots = slots._replace(stale=np.full(count, READY))
        states, inactive = (none if x is None else x for x in (term.index, term.inactive))
        form = pointers.address_of(term.form.in_matrices())
        self.common = Common(
            example.target.marks, form, states, inactive, nodes, nodes.copy(), np.empty(rows)
        )
        self.held: list[Approximation | None] = [None] * count
        self._rows = [list(columns) for columns in self.slots.columns]
        self._written: list[list[Column | None]] = [[None] * len(x) for x in self._rows]

    def fill(self, slot: int, approximation: Approximation) -> None:
        """Copy the model's numbers. The rest is left to `prepare`."""
        slots, old, model = self.slots, self.held[slot], approximation.model
        self.held[slot], (form, offset, slope, _, _) = None, model.terms[0]
        slots.values[slot], slots.log_prior[slot] = approximation.values, model.log_prior
        slots.coefficients[slot], slots.level[slot], _ = model.prior
        same = old is not None and old.model.terms[0].form is form
        slots.stale[slot] = NEW_VALUES if same and slots.stale[slot] != NEW_FORM else NEW_FORM
        rows, written = self._rows[slot], self._written[slot]
        for k, column in enumerate((offset, slope) if same else (offset, slope, *form.columns)):
            if column is not written[k] or old is None:  # those that the data fix stay the same
                rows[k][...] = written[k] = column
        self.held[slot] = approximation


@helper
def _log_density(common: Common, columns: Array, eta: Array, out: Array) -> None:
    pointers.call(common.form, eta, columns[2:], out)
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = out[i, j] if out[i, j] < np.inf else -np.inf
        for j in common.inactive:
            out[i, j] = 0.0


@helper
def prepare(slots: Slots, common: Common, s: int) -> None:
    """Make a slot's pseudo-data and factor."""
    columns, own, pseudo = slots.columns[s], slots.parabolas[s], slots.pseudo[s]
    if slots.stale[s] == NEW_FORM:
        _log_density(common, columns, common.nodes, common.work)
        terms.fit_parabolas(common.nodes, common.work, own[0], own[1])
    for t in range(pseudo.shape[1]):
        pseudo[0, t], pseudo[1, t] = 0.0, 0.0
    parts = pseudo[0], pseudo[1], own[0], own[1], columns[0], columns[1]
    if common.states.size:
        terms.add_by_state(*parts, common.states)
    else:
        terms.add_by_state(*parts, None)
    prior = slots.coefficients[s], slots.level[s], common.marks
    kalman.forward_filter(*prior, pseudo[0], pseudo[1], own[0], slots.factor[s], slots.log_det[s])
    slots.stale[s] = READY


@helper
def colour(slots: Slots, common: Common, s: int, factor: Array, u: Array, path: Array) -> None:
    """Write the path that has the innovations ``u``, and under it the states' log-likelihood."""
    h, columns, eta, density = path[0], slots.columns[s], common.work[:1], common.work[1:2]
    kalman.backward_sample(factor, slots.level[s], u, slots.log_det.shape[1], h)
    if not common.states.size:
        terms.predict(columns[0], columns[1], None, h, eta[0])
        return _log_density(common, columns, eta, path[1:])
    terms.predict(columns[0], columns[1], common.states, h, eta[0])
    _log_density(common, columns, eta, density)
    for t in range(h.size):
        path[1, t] = 0.0
    for j in range(common.states.size):
        path[1, common.states[j]] += density[0, j]


@helper
def log_density(slots: Slots, common: Common, s: int, path: Array, finest: float) -> float:
    """The sum over the series of `Approximation.log_density`."""
    by_series, total = common.sums, 0.0
    kalman.log_prior_kernel(slots.coefficients[s], slots.level[s], common.marks, path[0], by_series)
    sd = slots.factor[s, kalman.SD]
    add_likelihood(by_series, path[1], slots.log_det[s], sd, path[0], finest)
    for part in by_series:
        total += part
    return total


@helper
def whiten(slots: Slots, s: int, h: Array, u: Array) -> None:
    """The inverse of `colour` by the slot's own factor."""
    kalman.whiten(slots.factor[s], slots.level[s], h, u)


@helper
def condition(
    slots: Slots,
    common: Common,
    s: int,
    h: Array,
    spacing: tuple[Array, float, float],
    marks: Marks,
    factor: Array,
) -> None:
    """Place knots with a (cost, budget, phase), and write the factor given ``h`` at those."""
    for t in range(marks.size):
        marks[t] = common.marks[t]
    ar1.mark_knots(marks, *spacing)
    prior, pseudo = (slots.coefficients[s], slots.level[s], marks), slots.pseudo[s]
    kalman.forward_filter(*prior, pseudo[0], pseudo[1], h, factor, common.sums)


@helper
def log_ratio(slots: Slots, s: int, old: Any, new: Array, out: Array) -> None:
    """By state, the change in the log-likelihood less that in the pseudo-data."""
    ar1.pseudo_log_ratio(old[0], new[0], slots.pseudo[s, 0], slots.pseudo[s, 1], out)
    before, after = old[1], new[1]
    for t in range(out.size):
        out[t] = after[t] - before[t] - out[t]
