"""A PyMC model as the core's `Target`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.core.approximation.gaussian import is_long
from pymc_ums.core.gaussian.algebra import START
from pymc_ums.core.gaussian.ar1 import AR1, AR1Batch
from pymc_ums.core.gaussian.kalman import FIRST_SD, PHI, SIGMA
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.general import General
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.target import Columns, Conditional
from pymc_ums.distributions.validation import check_fits, check_positive, naming, refuse
from pymc_ums.families import Law
from pymc_ums.reading.gaps import check_gaps
from pymc_ums.reading.graphs.questions import as_float
from pymc_ums.reading.graphs.staging import (
    DataFunction,
    Snapshot,
    StagedFunction,
    model_data,
    shared_data,
)
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.scalar.value_graphs import ValueGraphs, flat, law_fields
from pymc_ums.reading.structure import Point, Structure
from pymc_ums.reading.time_axis import check_time_axis

_IMPOSSIBLE = (
    "At the model's initial point its density is zero or NaN, whatever the state. Check that the "
    "law can produce it, and its regressors for NaN; or set `initval=` on the law's parameters."
)


class ModelTarget:
    """The posterior of one path and of the variables ``own``, given all others."""

    scalar, width, effects, watched = True, 1, slice(0), np.empty(0, np.intp)

    def __init__(
        self,
        structure: Structure,
        own: Sequence[Variable],
        compile_kwargs: dict[str, Any] | None = None,
        lanes: bool = False,
        priors: bool = True,
    ) -> None:
        """With ``lanes``, also compile `evaluate_priors`. Without ``priors``, their log is 0."""
        self._priors = priors
        self.structure, self.own = structure, list(own)
        self._compile_kwargs, self._lanes = compile_kwargs or {}, lanes
        self.graphs: ValueGraphs
        self.reload()

    @property
    def stale(self) -> bool:
        """Has ``pm.set_data`` been called since the data were read?"""
        return bool(self._read.changed())

    def reload(self) -> None:
        """Read and check the data. Compile only the first time, or if a parameter changed shape."""
        self.point = initial_point(self.structure.model)
        shapes = {name: np.shape(value) for name, value in self.point.items()}
        self.shape = shapes[self.structure.model.rvs_to_values[self.structure.path].name]
        check_time_axis(self.structure.model, self.structure.path, self.shape)
        self.rows = int(np.prod(self.shape[:-1]))
        self.structure.refresh(self.point)
        if not self._fits(shapes):
            self._build(shapes, by_series=True)
        self._load()
        if not self._series_keep_apart():
            self._build(shapes, by_series=False)
            self._load()
        self._check_start()
        self._explore()
        if self._priors:  # as for sampling
            check_gaps(self.structure, self.own, self.point)
        self._read = Snapshot([*self._data, *self.structure.users_data])

    def pack(self, point: Point) -> Array:
        """The vector of values at a point."""
        if self._scalars is not None:
            return np.array([point[name] for name in self._scalars], np.float64)
        values = np.empty(self.layout.in_path.size)
        for name, part, shape in self._slots:
            values[part] = point[name].ravel() if len(shape) > 1 else point[name]
        return values

    def unpack(self, values: Array) -> dict[str, np.ndarray]:
        """New arrays for our own variables."""
        slots = self._slots[: len(self.graphs.own)]
        if self._scalars is not None:
            return {x[0]: np.array(value) for x, value in zip(slots, values.tolist(), strict=False)}
        return {name: values[part].reshape(shape).copy() for name, part, shape in slots}

    def point_at(self, values: Array) -> dict[str, np.ndarray]:
        """The model's initial point, with all that ``values`` holds in its place."""
        own = {name: values[part].reshape(shape) for name, part, shape in self._slots}
        return self.point | {name: x.astype(self.point[name].dtype) for name, x in own.items()}

    def name_of(self, coordinate: int) -> str:
        """Of the random variable that a coordinate of the values belongs to."""
        (value,) = (
            x for x, part in self.graphs.slices.items() if part.start <= coordinate < part.stop
        )
        return str(self.structure.model.values_to_rvs[value].name)

    def evaluate(self, values: Array) -> Conditional:
        """See `Target.evaluate`."""
        columns = self._function(values)
        coefficients = self._coefficients(columns[2:7])
        terms = self._terms(values, columns)
        return Conditional(columns[0], columns[1], AR1(coefficients, columns[7], self.marks), terms)

    def _terms(self, values: Array, columns: list[Any]) -> list[Term]:
        terms, first = [], 8
        for position, graph in enumerate(self.graphs.terms):
            offset, slope, *own = columns[first : first + len(graph.columns)]
            first += len(graph.columns)
            # Keep a form whose parameters have not moved, and with it what was computed from it.
            key = values[self.graphs.in_term[position]].tobytes()
            if position not in self._forms or self._forms[position][0] != key:
                size = self.sizes[position]
                self._forms[position] = key, graph.form.of(own, size)
            terms.append(Term(self._forms[position][1], offset, slope, *self._positions[position]))
        if is_long(self) and self.layout.in_form.any():
            self._forms.clear()
        return terms

    @property
    def has_columns(self) -> bool:
        """See `Target.has_columns`."""
        return len(self.graphs.observed) == 1

    def columns(self) -> Columns:
        """See `Target.columns`."""
        return Columns(self._function, self._function.varying, self._terms)

    def stacked_columns(self) -> Callable[[Array], list[Array]]:
        """`columns` for rows of values. Each result is (rows or 1, its length or 1)."""
        varying, fixed = self._function.varying, self._function(self.default)
        with self.structure.model:
            function = self._stage([self._outputs[k] for k in varying], lanes=True)
        function.load(self.shape)

        def at(values: Array) -> list[Array]:
            found = {
                k: x.reshape(len(values), -1)
                for k, x in zip(varying, function(values), strict=True)
            }
            return [found.get(k, np.reshape(x, (1, -1))) for k, x in enumerate(fixed)]

        return at

    def evaluate_priors(self, values: Array) -> tuple[Array, AR1Batch]:
        """See `Target.evaluate_priors`."""
        log_prior, *columns, level = self._path_laws(values)
        coefficients = self._coefficients(columns, len(values))
        level = np.ascontiguousarray(level.T).reshape(-1, len(values))
        return log_prior, AR1Batch(coefficients, level, self.marks)

    def laws(self, values: Array) -> list[Law]:
        """Each observed variable's law, holding numbers."""
        numbers = iter(self._law_fields(values, self.shape))
        return [
            replace(observed.law, **{name: next(numbers) for name in law_fields(observed.law)})
            for observed in self.graphs.observed
        ]

    def guesses(self, values: Array) -> list[Array]:
        """See `Target.guesses`."""
        with np.errstate(all="ignore"):
            guesses, terms = [], iter(self.evaluate(values).terms)
            for observed, law in zip(self.graphs.observed, self.laws(values), strict=True):
                guess = np.broadcast_to(law.guess(), law.y.shape).ravel()
                for term in islice(terms, len(observed.pieces)):
                    if isinstance(term.form, General):
                        start = term.predictor(self.start)
                        guesses.append(term.form.peak([start, term.offset], guess.size))
                        continue
                    # A count of 0 at an exposure of 0 is best explained by its offset alone.
                    both = np.stack(np.broadcast_arrays(guess, term.offset))
                    at_guess, at_offset = term.log_density(both)
                    guesses.append(np.where(at_offset > at_guess, both[1], guess))
        return guesses

    def _coefficients(self, columns: list[Array], *lanes: int) -> Array:
        """(5, series, lanes), from the columns of the path's law. Time may stand for lanes."""
        if self.structure.law.varying:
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

    def _fits(self, shapes: dict[str, tuple[int, ...]]) -> bool:
        return (
            hasattr(self, "graphs")
            and self.graphs.version == self.structure.version
            and self.rows == len(self.layout.series)
            and all(shapes[name] == shape for name, _, shape in self._slots)
        )

    def _build(self, shapes: dict[str, tuple[int, ...]], by_series: bool) -> None:
        graphs = self.graphs = ValueGraphs(self.structure, self.own, self.point, by_series)
        for observed in graphs.observed:
            if observed.density is not None and self._priors:  # the filter needs it fast
                observed.density.compile_kwargs = self._compile_kwargs
        if not self._priors:
            graphs.priors = graphs.series_priors = []
        self.layout, self.slices = graphs.layout, graphs.slices
        self._slots = [(x.name, part, shapes[x.name]) for x, part in graphs.slices.items()]
        scalars = not any(shape for *_, shape in self._slots)  # which are packed in half the time
        self._scalars = [name for name, *_ in self._slots] if scalars else None
        model, path, law = self.structure.model, self.structure.path, self.structure.law
        self._data = [*model_data(model), *shared_data(graphs.priors)]
        inputs = [graphs.values, graphs.path_shape]

        fields = [x for observed in graphs.observed for x in law_fields(observed.law).values()]
        self._law_fields = DataFunction(inputs, graphs.convert(fields))
        links = [
            x for observed in graphs.observed for x in (observed.eta.index, observed.same_state)
        ]
        masks = [term.active for term in graphs.terms]
        self._positions_of = DataFunction(inputs, graphs.convert([law.restart, *links, *masks]))

        log_prior = sum((x.sum() for x in graphs.priors), as_float(0))
        by_row = sum(
            (x.sum(axis=tuple(range(1, x.ndim))) for x in graphs.series_priors), as_float(0)
        )
        like = path if law.varying else path[..., 0]
        path_law = [*(flat(x, like) for x in law[:5]), flat(law.level, path)]
        columns = [flat(x, term.observed.law.y) for term in graphs.terms for x in term.columns]
        with self.structure.model:
            self._outputs = [log_prior, by_row, *path_law, *columns]
            self._function = self._stage(self._outputs, lanes=False)
            if self._lanes:
                self._path_laws = self._stage([log_prior, *path_law], lanes=True)

    def _stage(self, outputs: list[Variable], lanes: bool) -> StagedFunction:
        graphs = self.graphs
        outputs = graphs.convert([as_float(x) for x in outputs])
        return StagedFunction(
            graphs.values, [graphs.path_shape], outputs, self._compile_kwargs, lanes
        )

    def _load(self) -> None:
        self.default = self.pack(self.point)
        self.start = np.asarray(self.point[self.graphs.path_value.name], float).ravel()
        restart, *rest = self._positions_of(self.default, self.shape)
        marks = np.broadcast_to(restart, self.shape).astype(np.uint8) * np.uint8(START)
        marks[..., 0] = START
        self.marks = marks.ravel()

        observed = self.graphs.observed
        links, masks = rest[: 2 * len(observed)], iter(rest[2 * len(observed) :])
        self._positions: list[tuple[Index | None, Index | None]] = []
        self.sizes: list[int] = []
        self.indices: list[Index] = []
        for variable, law, index, same_state in zip(
            observed, self.laws(self.default), links[::2], links[1::2], strict=True
        ):
            if not same_state:
                raise self.structure.refusal(
                    variable.rv, "its link couples time points. Let each observation see one state"
                )
            with naming(variable.rv.name):
                check_fits("the path's part", index.shape, "the observations", law.y.shape)
            law.check(variable.rv.name)
            index = np.broadcast_to(index, law.y.shape)
            self.indices.append(index)
            in_order = np.array_equal(index.ravel(), np.arange(self.marks.size))
            for _ in variable.pieces:
                inactive = np.flatnonzero(~np.broadcast_to(next(masks), law.y.shape))
                flat_index = None if in_order else np.array(index, np.intp).ravel()
                self._positions.append((flat_index, inactive if inactive.size else None))
                self.sizes.append(law.y.size)
        self._forms: dict[int, tuple[bytes, Form]] = {}
        self._function.load(self.shape)
        if self._lanes:
            self._path_laws.load(self.shape)

    def _series_keep_apart(self) -> bool:
        """Does row i of every observed variable that has per-series parameters see series i?"""
        for observed, index in zip(self.graphs.observed, self.indices, strict=True):
            if observed.rv in self.graphs.seen_by_series and (
                index.shape[:1] != (self.rows,)
                or np.any(
                    index.reshape(self.rows, -1) // self.shape[-1] != np.arange(self.rows)[:, None]
                )
            ):
                return False
        return True

    def _explore(self) -> None:
        """Of each density that no family describes: can it give the data, and has it walls?"""
        if all(observed.density is None for observed in self.graphs.observed):
            return
        with np.errstate(all="ignore"):
            terms, guesses = self.evaluate(self.default).terms, self.guesses(self.default)
            for graph, term, peak in zip(self.graphs.terms, terms, guesses, strict=True):
                density = graph.observed.density
                if density is None or not isinstance(term.form, General):
                    continue
                y = density.y.get_value(borrow=True)
                with naming(graph.observed.rv.name):
                    refuse("the observation", y, np.isnan(peak).reshape(y.shape), _IMPOSSIBLE)
                density.walled = term.form.has_walls(peak)
        self._forms.clear()

    def _check_start(self) -> None:
        with np.errstate(all="ignore"):
            model = self.evaluate(self.default)
        at_start = " at the model's initial point"
        initval = "If it is random, use a prior with that support, or set `initval=`."
        shape = self.shape if self.structure.law.varying else self.shape[:-1]
        coefficients = model.prior.coefficients.reshape(5, *shape)
        with naming(self.structure.path.name):
            check_positive("sigma", coefficients[SIGMA], at_start)
            bad = np.isnan(coefficients[FIRST_SD])
            outside = bad & ~(np.abs(coefficients[PHI]) < 1)
            refuse("phi", coefficients[PHI], outside, f"Keep it inside (-1, 1). {initval}")
            check_positive("the first state's sd", coefficients[FIRST_SD], at_start)
            level = np.asarray(model.prior.level)
            refuse("mu", level, ~np.isfinite(level), "Give a finite mean at every time.")
        for graph, term in zip(self.graphs.terms, model.terms, strict=True):
            eta = term.predictor(np.ones(self.marks.size))
            remedy = "Check its regressors for NaN, and that its scale or rate is positive."
            with naming(graph.observed.rv.name):
                refuse("the linear predictor", eta, ~np.isfinite(eta), remedy)
