"""A lone path with one lag, or a panel of them, as the core's `Target`.

Its law comes from its Op, and not from its logp: so the scalar algebra resolves a state to 1e-12.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable

from pymc_ums.core.approximation.gaussian import is_long
from pymc_ums.core.gaussian.algebra import START
from pymc_ums.core.gaussian.ar1 import AR1, AR1Batch
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.general import General
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.target import Columns, Conditional
from pymc_ums.families import Law
from pymc_ums.families.base import FormMaker
from pymc_ums.reading.blocks import Block, Point, Refusal
from pymc_ums.reading.description.reader import Reader, Reading
from pymc_ums.reading.description.rows import Column, Observations
from pymc_ums.reading.description.sources import Source, by_observation, law_fields
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.loops import RowFunction
from pymc_ums.reading.graphs.questions import as_float, is_scalar
from pymc_ums.reading.graphs.staging import DataFunction
from pymc_ums.reading.linear.entries import ONE, Entries
from pymc_ums.reading.lowering import series, starts
from pymc_ums.reading.lowering.columns import ColumnFunction
from pymc_ums.reading.lowering.target import BlockTarget, Options, Roles
from pymc_ums.reading.paths import PathGraph

FIRST_TERM = 8  # its position among `Columns`


@dataclass
class AnyLaw:
    """Makes the form of a law that no family takes."""

    function: RowFunction
    walled: bool = False

    def of(self, columns: Sequence[Any], size: int) -> General:
        """As `Form.of`."""
        arrays = [np.asarray(x) for x in columns]
        return General(self.function.compiled(2, *(x.ndim for x in arrays)), arrays, self.walled)


class Part(NamedTuple):
    """All of a `Term` that does not depend on the values."""

    source: Source
    is_observed: bool  # or else it is a bound on the path, or one of a Potential's further sums
    maker: FormMaker
    columns: int  # with the offset and the slope
    states: Index  # in the shape of the source
    order: Index | None  # the same, flat; None if observation t sees state t
    inactive: Index | None


class ScalarTarget(BlockTarget):
    """Each observation sees one state."""

    scalar, width, effects, watched = True, 1, slice(0), np.empty(0, np.intp)

    def __init__(
        self,
        block: Block,
        law: PathGraph,
        leaves: Sequence[Variable],
        options: Options = None,
        lanes: bool = False,
        priors: bool = True,
    ) -> None:
        """With ``lanes``, also compile `evaluate_priors`.

        Without ``priors``, their log is 0, and the ``options`` are not for the likelihood.
        """
        seeing, rest = by_observation(block, leaves)
        reader = Reader(block, seeing, options if priors else None, scalar=True)
        super().__init__(reader, leaves, rest if priors else [], options)
        *graphs, self._restart = block.model.replace_rvs_by_values([*map(as_float, law[:7])])
        (self.path_value,), self.varies = reader.members, law.varying
        self._law, self._lanes = graphs, lanes and not law.varying
        self._path_laws: tuple[Any, Any] | None = None

    def _place(self, reading: Reading) -> Refusal | None:
        block, self.parts = self.structure, list[Part]()
        if block.linearity.kind(self._restart):
            return Refusal(block.path, "its restarts are random. Make them data")
        self.shape = self.point[self.path_value.name].shape
        self.rows, count = int(np.prod(self.shape[:-1])), reading.states.size
        marks = (np.broadcast_to(reading.pool.value_of(self._restart), self.shape) != 0) * START
        marks[..., 0] = START
        self.marks = marks.astype(np.uint8).ravel()
        for source, factor in zip(self._reader.sources, reading.description, strict=True):
            x = source.variable
            if isinstance(x.owner.op, PartialObservedRV) and x.owner.inputs[0].owner.op.ndim_supp:
                return Refusal(x, "only part of one of its vectors is missing. Leave out the whole")
            is_first = x not in (*self.leaves, *(part.source.variable for part in self.parts))
            for rows in factor.observations:
                shape = (rows.size,) if rows.positions is None else factor.shape
                if (states := _states(rows, shape, count)) is None:
                    return Refusal(x, "its link couples time points. Let each see one state")
                order = None if np.array_equal(states.ravel(), np.arange(count)) else states.ravel()
                maker = rows.law if source.family else AnyLaw(rows.law)
                own = is_first and rows.positions is not None, maker, 2 + len(rows.columns)
                self.parts.append(Part(source, *own, states, order, rows.inactive))
        return None

    def has_loadings(self) -> bool:
        """Once it is `read`: is a single series multiplied by a vector of parameters?"""
        assert self._reading is not None
        lines = (
            x.predictors[0] for factor in self._reading.description for x in factor.observations
        )
        slopes = self._reading.pool.behind(*(x.where(x.column >= 0) for x in lines))
        return len(self.shape) == 1 and any(x.ndim for x in self._behind(slopes))

    def _lower(self, reading: Reading) -> None:
        pool, law = reading.pool, self._law
        every = [rows for factor in reading.description for rows in factor.observations]
        columns = [[*_line(rows), *rows.columns] for rows in every]
        in_forms = [pool.behind(*(x.entries for x in rows.columns)) for rows in every]
        in_terms = pool.behind(*(x.entries for own in columns for x in own))
        foreign, priors = self._followed([*law, *in_terms])
        by_series = []
        if len(self.shape) == 2 and self.rows > 1:
            # Each graph with the number of axes that puts the series first.
            leading = [*((x, 1 + self.varies) for x in law[:5]), (law[5], 2)]
            leading += [(x, x.ndim) for x in priors]
            owners = [part.states.ravel() // self.shape[1] for part in self.parts]
            by_series = [
                x
                for x in self._moved
                if self.point[x.name].shape[:1] == self.shape[:1]
                and series.keeps_apart(x, leading, pool, zip(owners, columns, strict=True))
            ]
        roles = Roles(law, law[:2], in_terms, [x for own in in_forms for x in own])
        self._lay_out([*law, *priors, *pool.starts], roles, foreign, by_series)
        self._in_form = [self._coordinates(self._behind(own)) for own in in_forms]

        own = [x for x in priors if self._behind([x]) & {*by_series}]
        function = self._compile((priors, own), lambda: self._first_columns(priors, own), pool)
        self._columns = ColumnFunction(function, FIRST_TERM, pool, [x for y in columns for x in y])
        self._forms: dict[int, tuple[bytes, Form]] = {}
        if self._lanes:
            if self._path_laws is None or self._path_laws[0] is not function:
                outputs = self._outputs[0], *self._outputs[2:FIRST_TERM]
                self._path_laws = function, self._stage(outputs, lanes=True)
            self._load(self._path_laws[1])

    def _first_columns(self, priors: list[Variable], by_series: list[Variable]) -> list[Variable]:
        log_prior = sum((x.sum() for x in priors), as_float(0))
        by_row = sum((x.sum(axis=tuple(range(1, x.ndim))) for x in by_series), as_float(0))
        (*coefficients, level), path = self._law, self.path_value
        like = path if self.varies else path[..., 0]
        return [log_prior, by_row, *(_flat(x, like) for x in coefficients), _flat(level, path)]

    def _check(self) -> None:
        for rv, law in self.laws(self.default).items():
            law.check(rv.name)
        model = self.evaluate(self.default)
        starts.check_law(self.structure.path.name, model.prior, self.shape, self.varies)
        for part, term in zip(self.parts, model.terms, strict=True):
            starts.check_predictor(part.source.variable.name, term, self.marks.size)
        if all(part.source.family for part in self.parts):
            return
        for part, term, peak in zip(
            self.parts, model.terms, self.guesses(self.default), strict=True
        ):
            if isinstance(part.maker, AnyLaw) and isinstance(term.form, General):
                starts.check_possible(part.source.variable.name, self._data_of(part), peak)
                part.maker.walled = term.form.has_walls(peak)
        self._forms.clear()

    @property
    def signature(self) -> object:
        laws = [(getattr(x.maker, "function", x.maker), x.states.size) for x in self.parts]
        return self.shape, laws, self._slots, self.layout.shared.size

    def evaluate(self, values: Array) -> Conditional:
        columns = self._columns(values)
        prior = AR1(self._coefficients(columns[2:7]), columns[7], self.marks)
        return Conditional(columns[0], columns[1], prior, self._terms(values, columns))

    def _terms(self, values: Array, columns: list[Any]) -> list[Term]:
        terms, rest = [], iter(columns[FIRST_TERM:])
        for position, part in enumerate(self.parts):
            offset, slope, *own = islice(rest, part.columns)
            # Keep a form whose parameters have not moved, and with it what was computed from it.
            key = values[self._in_form[position]].tobytes()
            if position not in self._forms or self._forms[position][0] != key:
                self._forms[position] = key, part.maker.of(own, part.states.size)
            terms.append(Term(self._forms[position][1], offset, slope, part.order, part.inactive))
        if is_long(self) and self.layout.in_form.any():
            self._forms.clear()
        return terms

    def _coefficients(self, columns: list[Array], *lanes: int) -> Array:
        """(5, series, lanes), from the columns of the path's law. Time may stand for lanes."""
        if self.varies:
            whole = np.empty((5, self.marks.size))
            for row, column in zip(whole, columns, strict=True):
                row[:] = column
            return whole.reshape(5, self.rows, -1)
        if len(self.shape) == 1:
            return np.array(columns)[:, None]
        coefficients = np.empty((5, self.rows, *lanes))
        for row, column in zip(coefficients, columns, strict=True):
            row[:] = np.transpose(column)
        return coefficients

    @property
    def has_columns(self) -> bool:
        """See `Target.has_columns`."""
        parts = self.parts
        return len(parts) == 1 or (
            bool(parts and parts[0].source.family) and parts[0].source is parts[-1].source
        )

    def columns(self) -> Columns:
        """See `Target.columns`."""
        return Columns(self._columns, self._columns.varying, self._terms)

    def stacked_columns(self) -> Callable[[Array], list[Array]]:
        """`columns` for rows of values. Each result is (rows or 1, its length or 1)."""
        assert self._compiled is not None
        function = self._stage([self._outputs[k] for k in self._compiled[1].varying], lanes=True)
        self._load(function)
        return lambda values: self._columns.stacked(values, function(values))

    def evaluate_priors(self, values: Array) -> tuple[Array, AR1Batch]:
        """See `Target.evaluate_priors`."""
        assert self._path_laws is not None
        log_prior, *columns, level = self._path_laws[1](values)
        coefficients = self._coefficients(columns, len(values))
        level = np.ascontiguousarray(level.T).reshape(-1, len(values))
        return log_prior, AR1Batch(coefficients, level, self.marks)

    def laws(self, values: Array) -> dict[Variable, Law]:
        """Those of the variables that a family takes, holding numbers."""
        point, (laws, function) = self.point_at(values), self._families
        numbers = iter(function(*(point[x.name] for x in self.structure.model.value_vars)))
        return {rv: replace(law, **{k: next(numbers) for k in names}) for rv, law, names in laws}

    @cached_property
    def _families(self) -> tuple[list[tuple[Variable, Law, dict[str, Variable]]], DataFunction]:
        found = [(x.variable, x.family.law) for x in self._reader.sources if x.family]
        laws = [(rv, law, law_fields(law)) for rv, law in found]
        graphs = [x for *_, fields in laws for x in fields.values()]
        return laws, DataFunction(self.structure.model.value_vars, graphs)

    def guesses(self, values: Array) -> list[Array]:
        """See `Target.guesses`."""
        guesses = []
        with np.errstate(all="ignore"):
            terms, laws = self.evaluate(values).terms, self.laws(values)
            for part, term in zip(self.parts, terms, strict=True):
                if (law := laws.get(part.source.variable)) is None:
                    hints = term.predictor(self.start), term.offset
                    guesses.append(term.form.peak(hints, part.states.size))
                    continue
                # A count of 0 at an exposure of 0 is best explained by its offset alone.
                guess = np.broadcast_to(law.guess(), part.states.shape).ravel()
                both = np.stack(np.broadcast_arrays(guess, term.offset))
                at_guess, at_offset = term.log_density(both)
                guesses.append(np.where(at_offset > at_guess, both[1], guess))
        return guesses

    def suggested_states(self) -> Array:
        """By their observations."""
        h, terms = self.start.copy(), self.evaluate(self.default).terms
        for part, term, guess in zip(self.parts, terms, self.guesses(self.default), strict=True):
            states = (guess - term.offset) / term.slope
            h[part.states.ravel()[np.isfinite(states)]] = states[np.isfinite(states)]
        return h

    def states_at(self, point: Point) -> Array:
        name = self.path_value.name
        if point[name].shape != self.shape:
            raise ValueError(
                f"'{name}' has shape {point[name].shape}; the model's is {self.shape}."
            )
        return np.asarray(point[name], np.float64).ravel()

    def point_of(self, values: Array, h: Array) -> dict[str, np.ndarray]:
        return self.unpack(values) | {self.path_value.name: h.reshape(self.shape).copy()}

    def observations_of(self, state: int) -> list[str]:
        found = (
            f"{part.source.variable.name}[{', '.join(map(str, place))}] = {y[place]:.6g}"
            for part, y in zip(self.parts, map(self._data_of, self.parts), strict=True)
            for place in map(tuple, np.argwhere((part.states == state) & ~np.isnan(y)))
        )
        return list(dict.fromkeys(found))

    def _data_of(self, part: Part) -> Array:
        """Its observations, if it has one for each row; or else zeros."""
        if part.is_observed and part.source.data is not None:
            values = self.structure.model.value_vars
            y = Evaluator({x: self.point[x.name] for x in values})(part.source.data)
            if y.shape == part.states.shape:
                return y
        return np.zeros(part.states.shape)


def _states(rows: Observations, shape: tuple[int, ...], count: int) -> Index | None:
    """The one that each row sees, or None if a row sees several."""
    entries, (states, dates) = Entries.total(rows.predictors), np.full((2, rows.size), ONE)
    np.maximum.at(states, entries.row, entries.column)
    seen = entries.where(entries.column >= 0)
    if len(rows.predictors) > 1 or np.any(seen.column != states[seen.row]):
        return None
    # A row that sees none still needs a home: the state that its data switch off, or else its own
    # time, or that of the row before it.
    np.maximum.at(dates, entries.row, ONE - 1 - entries.column)
    if np.all((states := np.where(states == ONE, dates, states)) != ONE):
        return states.reshape(shape)
    if rows.size == count and np.all((states == ONE) | (states == np.arange(count))):
        return np.arange(count).reshape(shape)
    lines = states.reshape(shape[0] if len(shape) > 1 else 1, -1)
    places, first = np.arange(lines.shape[1]), np.argmax(lines != ONE, axis=1)[:, None]
    latest = np.maximum.accumulate(np.where(lines == ONE, first, places), axis=1)
    return np.take_along_axis(lines, latest, axis=1).clip(0).reshape(shape)


def _line(rows: Observations) -> list[Column]:
    """The offset and the slope of its predictor."""
    (eta,) = rows.predictors
    parts = eta.where(eta.column == ONE), eta.where(eta.column >= 0)
    return [Column.of(x._replace(column=0 * x.row).merged(), rows.size) for x in parts]


def _flat(x: Variable, like: Variable) -> Variable:
    """A scalar if ``x`` is one; else a vector with an element for each of ``like``."""
    if is_scalar(x):
        return x.squeeze()
    if x.ndim != like.ndim or any(x.type.broadcastable):
        x = pt.broadcast_to(x, tuple(like.shape))
    return x.flatten()
