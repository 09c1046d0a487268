"""A scalar path's Gaussian approximation at several values, laid out for compiled code.

A slot holds in plain arrays what an `Approximation` holds in objects, and the functions here are
its methods. They call the same kernels. The form is called by its address, with its columns as the
rows of a matrix, so one compilation serves every law. The forms of rounded and censored durations
keep tables, and are called in Python.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximation, add_likelihood
from pymc_ums.core.gaussian import ar1, kalman
from pymc_ums.core.gaussian.algebra import Marks
from pymc_ums.core.likelihood import terms
from pymc_ums.core.likelihood.intervals import Interval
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
    form: int  # its address, or 0;
    callback: int  # and then the ``id`` of `Store.log_density`
    in_form: Index  # the coordinates on which it depends
    plain: bool  # is there one offset and one slope, and does observation t see state t?
    states: Index  # by observation; empty if observation t sees state t
    inactive: Index
    nodes: Array
    work: Array  # twice like the nodes: for eta, and for the log density there
    sums: Array  # by series


def fits(approximation: Approximation) -> bool:
    """Can slots hold the approximations of this model?"""
    target, own = approximation.target, approximation.model.terms
    return (
        type(approximation) is Approximation
        and target.has_columns
        and 0 < approximation.parabolas.centres[0].mean.size <= LONGEST >= target.marks.size
        and ((len(own) == 1 and own[0].form.in_matrices() is not None) or _has_intervals(own))
    )


def _has_intervals(own: list[terms.Term]) -> bool:
    return any(isinstance(term.form, Interval) for term in own)


class Store:
    """Two slots, for the current and the proposed values in turn, and the means to fill them."""

    def __init__(self, example: Approximation) -> None:
        target, prior, (term, *_) = example.target, example.model.prior, example.model.terms
        count = 2
        function = None if _has_intervals(example.model.terms) else term.form.in_matrices()
        rows_of_form = 2 + (len(term.form.columns) if function else 0)
        nodes, none = term.nodes(example.parabolas.centres[0]), np.empty(0, np.intp)
        size, observations = target.marks.size, nodes.shape[1]
        shapes = [example.values.shape, (), prior.coefficients.shape, np.shape(prior.level)]
        shapes += [(rows_of_form, observations), example.values.shape]
        shapes += [(2, observations), (2, size), (3, size), (target.rows,)]
        self.slots = slots = Slots._make(np.empty((count, *shape)) for shape in shapes)
        slots.fitted[:] = slots.parabolas[:, 0, 0] = np.nan
        self._at, varying, self._terms_of = target.columns()
        first = self._at(example.values)[: OFFSET + rows_of_form]
        self._terms, self._callback = None if function else [[term]] * count, self.log_density
        states, inactive = (none if x is None else x for x in (term.index, term.inactive))
        self.common = Common(
            target.marks,
            pointers.address_of(function) if function else 0,
            id(self._callback),
            np.flatnonzero(target.layout.in_form),
            not (np.ndim(term.offset) or np.ndim(term.slope) or states.size),
            states,
            inactive if function else none,
            nodes,
            np.empty((2, *nodes.shape)),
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
            own = [(rows[k], k) for k in varying if 1 != k < len(rows)]
            self._varying.append((slots.values[s], own))

    def fill(self, slot: int) -> None:
        """Write the model's numbers at the slot's values. The rest is left to `prepare`."""
        values, rows = self._varying[slot]
        columns = self._at(values)
        for row, k in rows:
            row[...] = columns[k]
        if self._terms is not None:
            self._terms[slot] = self._terms_of(values, columns)

    def log_density(self, request: int) -> None:
        """For a kernel, whose request is twice the rows of ``work`` to fill, plus the slot."""
        assert self._terms is not None
        (rows, slot), (eta, out) = divmod(request, 2), self.common.work
        first, *rest = (term.log_density(eta[:rows]) for term in self._terms[slot])
        out[:rows] = sum(rest, first)


@helper
def _log_density(slots: Slots, common: Common, s: int, eta: Array, out: Array) -> None:
    if common.form:
        pointers.call(common.form, eta, slots.columns[s, 2:], out)
    else:
        _copy_rows(eta, common.work[0, : len(eta)])
        pointers.call_python(common.callback, 2 * len(eta) + s)
        _copy_rows(common.work[1, : len(eta)], out)
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = out[i, j] if out[i, j] < np.inf else -np.inf
        for j in common.inactive:
            out[i, j] = 0.0


@helper
def _copy_rows(source: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@helper
def prepare(slots: Slots, common: Common, s: int) -> None:
    """Make a slot's pseudo-data and factor."""
    columns, own, pseudo = slots.columns[s], slots.parabolas[s], slots.pseudo[s]
    stale = np.isnan(own[0, 0])
    for a in common.in_form:
        stale |= slots.fitted[s, a] != slots.values[s, a]
        slots.fitted[s, a] = slots.values[s, a]
    if stale:
        _log_density(slots, common, s, common.nodes, common.work[1])
        terms.fit_parabolas(common.nodes, common.work[1], own[0], own[1])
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
    h, columns, eta, density = path[0], slots.columns[s], common.work[0, :1], common.work[1, :1]
    kalman.backward_sample(factor, slots.level[s], u, slots.log_det.shape[1], h)
    if not common.states.size:
        if common.plain:
            terms.predict(columns[0, 0], columns[1, 0], None, h, eta[0])
        else:
            terms.predict(columns[0], columns[1], None, h, eta[0])
        return _log_density(slots, common, s, eta, path[1:])
    terms.predict(columns[0], columns[1], common.states, h, eta[0])
    _log_density(slots, common, s, eta, density)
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
