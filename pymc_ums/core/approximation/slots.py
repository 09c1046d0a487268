"""A scalar path's Gaussian approximation at several values, laid out for compiled code.

A slot holds in plain arrays what an `Approximation` holds in objects, and the functions here are
its methods. They call the same kernels. There is one term, whose columns are the rows of a matrix,
and whose form is called by its address: so one compilation serves every law.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximation, add_likelihood
from pymc_ums.core.gaussian import ar1, kalman
from pymc_ums.core.gaussian.algebra import Marks
from pymc_ums.core.likelihood import terms
from pymc_ums.core.numerics import pointers
from pymc_ums.core.numerics.jit import Array, Index, helper

LONGEST = 100_000
"""States or observations. Beyond it, slots would take memory and save no time."""
OFFSET = 8  # its position among `Columns`


class Slots(NamedTuple):
    """Each array leads with an axis of slots."""

    values: Array
    log_prior: Array
    coefficients: Array  # of the `AR1`
    level: Array
    columns: Array  # (slots, 2 + those of the form, observations): first the offset and the slope
    fitted: Array  # the values at which the parabolas were fitted
    parabolas: Array  # (slots, 2, observations): the precision and the linear term, in eta
    pseudo: Array  # the same by state
    factor: Array
    log_det: Array


class Common(NamedTuple):
    """What all slots share, and room to work in."""

    marks: Marks
    form: int  # its address
    in_form: Index  # the coordinates on which it depends
    plain: bool  # is there one offset and one slope, and does observation t see state t?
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
    """Some slots, and the means to fill them."""

    def __init__(self, example: Approximation, count: int) -> None:
        target, prior, (term,) = example.target, example.model.prior, example.model.terms
        nodes, none = term.nodes(example.parabolas.centres[0]), np.empty(0, np.intp)
        size, observations = target.marks.size, nodes.shape[1]
        shapes = [example.values.shape, (), prior.coefficients.shape, np.shape(prior.level)]
        shapes += [(2 + len(term.form.columns), observations), example.values.shape]
        shapes += [(2, observations), (2, size), (3, size), (target.rows,)]
        self.slots = slots = Slots._make(np.empty((count, *shape)) for shape in shapes)
        slots.fitted[:] = slots.parabolas[:, 0, 0] = np.nan
        self._at, varying = target.columns()
        first = self._at(example.values)
        states, inactive = (none if x is None else x for x in (term.index, term.inactive))
        self.common = Common(
            target.marks,
            pointers.address_of(term.form.in_matrices()),
            np.flatnonzero(target.layout.in_form),
            not (np.ndim(term.offset) or np.ndim(term.slope) or states.size),
            states,
            inactive,
            nodes,
            nodes.copy(),
            np.empty(target.rows),
        )
        self._varying: list[tuple[Array, list[tuple[Array, int]]]] = []
        for s in range(count):
            rows = [slots.log_prior[s, ...], np.empty(target.rows)]
            rows += [*slots.coefficients[s].reshape(5, -1), slots.level[s, ...], *slots.columns[s]]
            for k, column in enumerate(first):
                if k >= (OFFSET if self.common.plain else OFFSET + 2) and not np.ndim(column):
                    rows[k] = rows[k][:1]  # no more of it is read, which spares the cache
                rows[k][...] = column
            self._varying.append((slots.values[s], [(rows[k], k) for k in varying if k != 1]))

    def fill(self, slot: int) -> None:
        """Write the model's numbers at the slot's values. The rest is left to `prepare`."""
        values, rows = self._varying[slot]
        columns = self._at(values)
        for row, k in rows:
            row[...] = columns[k]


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
    stale = np.isnan(own[0, 0])
    for a in common.in_form:
        stale |= slots.fitted[s, a] != slots.values[s, a]
        slots.fitted[s, a] = slots.values[s, a]
    if stale:
        _log_density(common, columns, common.nodes, common.work)
        terms.fit_parabolas(common.nodes, common.work, own[0], own[1])
    for t in range(pseudo.shape[1]):
        pseudo[0, t], pseudo[1, t] = 0.0, 0.0
    parts = pseudo[0], pseudo[1], own[0], own[1], columns[0], columns[1]
    if common.plain:
        terms.add_by_state(*parts[:4], columns[0, 0], columns[1, 0], None)
    elif common.states.size:
        terms.add_by_state(*parts, common.states)
    else:
        terms.add_by_state(*parts, None)
    prior = slots.coefficients[s], slots.level[s], common.marks
    kalman.forward_filter(*prior, pseudo[0], pseudo[1], own[0], slots.factor[s], slots.log_det[s])


@helper
def colour(slots: Slots, common: Common, s: int, factor: Array, u: Array, path: Array) -> None:
    """Write the path that has the innovations ``u``, and under it the states' log-likelihood."""
    h, columns, eta, density = path[0], slots.columns[s], common.work[:1], common.work[1:2]
    kalman.backward_sample(factor, slots.level[s], u, slots.log_det.shape[1], h)
    if not common.states.size:
        if common.plain:
            terms.predict(columns[0, 0], columns[1, 0], None, h, eta[0])
        else:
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
