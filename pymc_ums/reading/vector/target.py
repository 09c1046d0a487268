"""A Gaussian block of a PyMC model as the core's `Target`."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_ums.core.gaussian.algebra import START
from pymc_ums.core.gaussian.banded import Banded, Shape
from pymc_ums.core.likelihood.vector_terms import VectorTerm
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.core.settings import CLIMB
from pymc_ums.core.target import Conditional, Layout
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.gaps import check_gaps
from pymc_ums.reading.graphs.bounds import walls
from pymc_ums.reading.graphs.elementwise import NotElementwiseError
from pymc_ums.reading.graphs.evaluation import Evaluator, has_draws
from pymc_ums.reading.graphs.questions import as_float, is_scalar, sources
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.graphs.staging import Snapshot, StagedFunction, shared_data
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.paths import PATH_OPS
from pymc_ums.reading.time_axis import check_time_axis
from pymc_ums.reading.vector import ordering
from pymc_ums.reading.vector.assembly import PowersFiller, TermFiller
from pymc_ums.reading.vector.decomposition import Decomposed, Decomposer
from pymc_ums.reading.vector.entries import (
    MOST_ENTRIES,
    ONE,
    WIDEST,
    Entries,
    Filler,
    TooManyEntriesError,
    allowance,
)
from pymc_ums.reading.vector.interpreter import Derived, Pool
from pymc_ums.reading.vector.linearity import Kind
from pymc_ums.reading.vector.membership import Block
from pymc_ums.reading.vector.states import States

LARGEST_BAND = 100_000_000  # elements, with those of the border
WATCHED_STATES, WATCHED_EFFECTS = 8, 48

Point = Mapping[str, np.ndarray]


class TooWideError(UnsupportedModelError):
    """The band would not fit."""


class VectorTarget:
    """The posterior of a block and of the variables ``own``, given all others."""

    scalar, has_columns, rows = False, False, 1

    def __init__(
        self, block: Block, own: Sequence[Variable], compile_kwargs: dict[str, Any] | None = None
    ) -> None:
        self.structure, self.own, model = block, list(own), block.model
        self.leaves = [rv for rv in own if rv in block.leaves]
        self._compile_kwargs = compile_kwargs or {}
        self._linearity = block.logp.linearity(block.members)
        self._members = [model.rvs_to_values[rv] for rv in block.members]
        self._others = [x for x in model.value_vars if x not in self._members]
        self._moved = [model.rvs_to_values[rv] for rv in own if rv not in self.leaves]
        terms = {x: term for x, term in block.logp.terms.items() if x not in self.leaves}
        for rv in self.leaves:
            if bounds := walls(model, rv):
                terms[rv] = pt.add(*(x.sum() for x in bounds), 0.0)
        self.terms = {x: term for x, term in terms.items() if self._linearity.sees(term)}
        """The terms of the logp that see a state. Of a missing value's, only its bounds."""
        for x, term in self.terms.items():
            if has_draws([term]):
                reason = "its law depends on a random variable that is not part of the model"
                raise block.refusal(x, f"{reason}, such as a minibatch or a .dist(). Name it")
        self._rest = [term for x, term in terms.items() if x not in self.terms]
        self._data = [*shared_data([*terms.values(), *model.free_RVs]), *block.users_data]
        self._derived: Derived = {}
        self._functions: dict[Hashable, Any] = {}
        self._compiled: tuple[Any, StagedFunction] | None = None
        self.reload()

    @property
    def stale(self) -> bool:
        """Has ``pm.set_data`` been called since the data were read?"""
        return bool(self._read.changed())

    def reload(self) -> None:
        """Read and check the data. Compile only what has changed."""
        block, model = self.structure, self.structure.model
        self.point = initial_point(model)
        value_of = Evaluator({x: self.point[x.name] for x in model.value_vars})
        pool = Pool(self._linearity, value_of, self._derived, model.check_bounds)
        self.states = States(pool, self._members)
        for rv, x in zip(block.paths, self._members, strict=False):
            if isinstance(rv.owner.op, PATH_OPS) and rv.owner.op.ndim_supp == 1:
                check_time_axis(model, rv, self.states.shapes[x])
        check_gaps(block, [*block.members, *self.own], self.point)
        with np.errstate(all="ignore"):
            parts = self._decompose(pool)
            self._place(parts)
            self._assemble(list(parts.values()))
        self._compile(pool)
        self.default, self.start = self.pack(self.point), self.states.gather(self.point)
        self._read = Snapshot(self._data)

    def suggested_states(self) -> Array:
        """An observation sees several, so it suggests none: those of the initial point."""
        return self.start

    @property
    def signature(self) -> Hashable:
        """What was learnt in tuning stays valid while this stays the same."""
        sizes = tuple(x.predictors(self._pool(self.default)).offset.shape for x in self._fillers)
        return self.shape, sizes, self.states.place.tobytes(), self.layout.tracked

    def pack(self, point: Point) -> Array:
        """The vector of values at a point."""
        values = np.empty(self.layout.in_path.size)
        for x, part in self.slices.items():
            values[part] = point[x.name].ravel()
        return values

    def states_at(self, point: Point) -> Array:
        """The vector of states at a point."""
        return self.states.gather(point)

    def point_of(self, values: Array, h: Array) -> dict[str, np.ndarray]:
        """New arrays for our own variables."""
        own = {
            x.name: values[self.slices[x]].reshape(self.point[x.name].shape).copy()
            for x in self._moved
        }
        return own | self.states.scatter(h)

    def evaluate(self, values: Array) -> Conditional[Banded, VectorTerm]:
        """See `Target.evaluate`."""
        pool = self._pool(values)
        prior = Banded(self.shape, [part(pool) for part in self._powers])
        log_prior = float(pool[-1] + self._constants(pool).sum())
        return Conditional(log_prior, 0.0, prior, [term(pool) for term in self._fillers])

    def evaluate_priors(self, values: Array) -> NoReturn:
        """Only the paper's method asks, and it takes no vector state."""
        raise TypeError("A banded prior has no batch form.")

    def columns(self) -> NoReturn:
        """Only the compiled sweep asks, and it takes no vector state."""
        raise TypeError("A banded prior has no columns.")

    def guesses(self, values: Array) -> list[Array]:
        """The predictors at the model's initial point."""
        return [term.predictor(self.start) for term in self.evaluate(values).terms]

    def name_of(self, column: int) -> str:
        """Of the variable in a column of the tuning history: a coordinate, or a watched state."""
        if column >= self.layout.tracked:
            value = self.states.variable_at(self.watched[column - self.layout.tracked])
        else:
            (value,) = (x for x, part in self.slices.items() if part.start <= column < part.stop)
        return str(self.structure.model.values_to_rvs[value].name)

    def observations_of(self, state: int) -> list[str]:
        """The observations that count under a state, for a message."""
        names = [x.name for x in self.terms]
        origins = self.origins[len(self._powers) :]
        return [
            f"{names[origin]}[{position}]"
            for origin, filler, rows in zip(origins, self._fillers, self._positions, strict=True)
            for position in rows[filler.predictors.owners == state]
        ]

    def present(self, x: Variable, value_of: Evaluator) -> Index:
        """The flat elements of a term of the logp that count: all but those of missing data."""
        model, shape = self.structure.model, np.shape(value_of(self.terms[x]))
        if (
            x not in model.observed_RVs
            or not (gaps := np.isnan(value_of(model.rvs_to_values[x]))).any()
        ):
            return np.arange(int(np.prod(shape)))
        if gaps.shape != shape:
            raise self.structure.refusal(x, "its data hold NaN. Leave those rows out")
        return np.flatnonzero(~gaps)

    def _decompose(self, pool: Pool) -> dict[Variable, Decomposed]:
        block, parts, x = self.structure, {}, self.structure.path
        # With more entries than these, a state or an observation sees too many states on average.
        paths, terms = self._members[: len(block.paths)], list(self.terms.values())
        curved = [y for y in in_order(terms) if self._linearity.kind(y) == Kind.OTHER]
        rows = max(self.states.size, *(np.size(pool.value_of(y)) for y in (*terms, *curved)))
        effects = sum(self.states.numbers[y].size for y in self._members if y not in paths)
        most = allowance(rows, WIDEST + effects)
        try:
            pool.most = most // 2  # as each shock of a running sum will be two states
            self.states.telescope(pool, terms, paths)
            pool.most = most
            decompose = Decomposer(pool, self.states)
            for x, term in self.terms.items():
                by_row = x not in (*block.model.potentials, *self.leaves)
                parts[x] = decompose(term, self.present(x, pool.value_of), by_row)
        except NotElementwiseError as error:
            reason = (
                f"its density does not factor into observations of a few states, for it has {error}"
                ". Let each observation see a few sums of states, with indices that are data"
            )
            raise block.refusal(x, reason) from None
        except TooManyEntriesError as error:
            count = error.args[0] * (most // pool.most)
            if count > (WIDEST + effects) * rows:
                raise self._too_wide(x, f"up to about {count // rows:,}") from None
            reason = (
                f"its sums of states have {count:,} terms in all, and the limit is "
                f"{MOST_ENTRIES:,}. Tie fewer series or time points together"
            )
            raise TooWideError(str(block.refusal(x, reason))) from None
        return parts

    def _too_wide(self, x: Variable, width: str) -> TooWideError:
        reason = (
            f"it makes the state {width} wide, and the limit is {WIDEST} (less for more than "
            f"{LARGEST_BAND // WIDEST:,} states). An observation that sees the whole past, or "
            "series that all see each other, do that. Tie fewer series or time points together"
        )
        return TooWideError(str(self.structure.refusal(x, reason)))

    def _place(self, parts: dict[Variable, Decomposed]) -> None:
        """Order the paths' states, and put the effects after them."""
        block, states = self.structure, self.states
        times = []
        for rv, x in zip(block.paths, self._members, strict=False):
            axis = states.sums[x][0] if states.sums[x] else block.logp.time_axis(rv)
            times.append(
                (np.indices(states.shapes[x])[axis].ravel() + 0.5) / states.shapes[x][axis]
            )
        count = sum(x.size for x in times)
        ties: dict[Variable, list[ordering.Ties]] = {}
        for x, part in parts.items():
            rows = [p.predictor for p in part.powers]
            rows += [Entries.total(each.predictors) for each in part.observations]
            seen = [each.where((each.column != ONE) & (each.column < count)) for each in rows]
            ties[x] = [(each.row, each.column) for each in seen]
        place, width = ordering.order(
            [t for own in ties.values() for t in own], np.concatenate(times)
        )
        effects = states.size - count
        if width > WIDEST or count * (width + effects) > LARGEST_BAND:
            worst = max(
                ties, key=lambda x: (ordering.width(ties[x], place), x not in block.members)
            )
            raise self._too_wide(worst, f"{width + effects * (width <= WIDEST):,}")
        states.place = np.append(place, np.arange(count, states.size))
        exact = not any(part.observations for part in parts.values())
        self.shape, self.width = Shape(count, width, effects, exact), width + effects
        self.effects = slice(count, states.size) if effects else slice(0)
        self.marks = np.zeros(states.size, np.uint8)
        self.marks[0] = START
        spreads = (0, count, WATCHED_STATES), (count, states.size, WATCHED_EFFECTS)
        self.watched = np.concatenate(
            [np.linspace(a, b - 1, min(b - a, most)).astype(np.intp) for a, b, most in spreads]
        )

    def _assemble(self, parts: list[Decomposed]) -> None:
        places = self.states.place, self.shape.states
        constants = [x.constant._replace(row=x.constant.row + i) for i, x in enumerate(parts)]
        self._constants = Filler((len(parts),), Entries.total(constants))
        self._powers = [PowersFiller(x, *places) for part in parts for x in part.powers]
        observations = [x for part in parts for x in part.observations]
        self._fillers = [
            TermFiller(x, *places, self._functions, self._compile_kwargs) for x in observations
        ]
        self._positions = [x.positions for x in observations]
        self.origins = np.array(
            [i for i, part in enumerate(parts) for _ in part.powers]
            + [i for i, part in enumerate(parts) for _ in part.observations],
            np.intp,
        )
        """For each part of the prior and then each term, its position among `terms`."""

    def _compile(self, pool: Pool) -> None:
        """Lay out the values, and compile the function from them to the pool."""
        nodes, others = list(pool.starts), set(self._others)
        starts = np.array([*pool.starts.values()], np.intp)

        def behind(*used: Index) -> set[Variable]:
            positions = np.concatenate([starts[:0], *used])
            return sources(
                [nodes[i] for i in np.unique(starts.searchsorted(positions, "right") - 1)], others
            )

        def size(x: Variable) -> int:
            return self.point[x.name].size

        direct, model = sources(nodes, others), self.structure.model
        children = {model.rvs_to_values.get(x) for x in self.structure.children}
        foreign = direct - {*self._moved, *children}
        few = sorted((x for x in model.continuous_value_vars if x in foreign), key=size)
        few = few[: np.searchsorted(np.cumsum([*map(size, few)]), CLIMB.largest_block, "right")]
        own = sorted(self._moved, key=size)
        self.rest = [term for term in self._rest if sources([term], others) & {*own, *few}]
        """The terms that see no state, but a variable that we move or follow."""
        used = set(in_order([*nodes, *self.rest]))
        inputs = [*own, *few, *(x for x in self._others if x in used and x not in (*own, *few))]
        ends = np.cumsum([0, *map(size, inputs)])
        self.slices = {x: slice(*map(int, ends[i : i + 2])) for i, x in enumerate(inputs)}

        def among(chosen: Any) -> Array:
            return np.repeat([x in chosen for x in inputs], np.diff(ends)).astype(bool)

        in_form = behind(*(x.in_form for x in self._fillers))
        in_terms = in_form | behind(*(x.predictors.used for x in self._fillers))
        spread = behind(*(y for x in self._powers for y in (x.in_weights, x.predictors.in_slopes)))
        self.layout = Layout(
            shared=np.flatnonzero(among(own)),
            series=np.empty((1, 0), np.intp),
            foreign=np.flatnonzero(among(few)),
            in_path=among(direct),
            in_spread=among(spread),
            in_terms=among(in_terms),
            in_form=among(in_form),
        )
        key = nodes, inputs, [self.point[x.name].shape for x in model.value_vars]
        if self._compiled is None or self._compiled[0] != key:
            self._compiled = key, self._stage(nodes, int(ends[-1]))
        self._compiled[1].load()
        bounds = [*starts.tolist(), pool.size, pool.size + 1]
        self._spans = [slice(a, b) for a, b in pairwise(bounds)]

    def _stage(self, nodes: list[Variable], size: int) -> StagedFunction:
        values = pt.tensor("values", shape=(size,), dtype="float64")
        # A state may still lend its shape.
        given = {x: pt.broadcast_to(np.float64(0), self.states.shapes[x]) for x in self._members}
        for x, part in self.slices.items():
            piece = values[part] if x.ndim else values[part.start]
            piece = piece.reshape(self.point[x.name].shape) if x.ndim > 1 else piece
            given[x] = piece.astype(x.dtype)
        rest = sum((x.sum() for x in self.rest), as_float(0))
        outputs = [as_float(x.squeeze() if is_scalar(x) else x.flatten()) for x in (*nodes, rest)]
        given = {x: x.type.filter_variable(new) for x, new in given.items()}
        with self.structure.model:
            outputs = graph_replace(outputs, given, strict=False)
            return StagedFunction(values, [], outputs, self._compile_kwargs)

    def _pool(self, values: Array) -> Array:
        """The pool, and after it the log density of `rest`."""
        assert self._compiled is not None
        pool = np.empty(self._spans[-1].stop)
        pool[0] = 1.0
        for span, column in zip(self._spans, self._compiled[1](values), strict=True):
            pool[span] = column
        return pool
