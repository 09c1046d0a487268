"""Read an array of a model's graph as one function of a state, or of a line in that state."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Constant, Variable

from pymc_ums.core.numerics.jit import Index
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.elementwise import UNUSED, Leaf, NotElementwiseError, scalarise
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.questions import as_float, scalar_op, sources
from pymc_ums.reading.graphs.rewriting import in_order, stabilised, structural_key, substitute


class Rows(NamedTuple):
    """What the data decide about an array: which state and which parameters each element sees."""

    graph: Variable  # of one element, on scalars
    state: Variable  # the scalar that stands for the path
    states: Index  # in the array's shape
    leaves: dict[Variable, Leaf]  # for the other scalars
    picks: dict[Variable, Hashable]  # for each, a way to spell its index; None for no short one
    unreached: list[Leaf]  # see `Scalarised`

    def key(self) -> Hashable:
        """Equal for two readings that differ only in their `arrays`."""
        parts = [(x.variable, self.picks[i]) for i, x in self.leaves.items() if not _is_array(x)]
        kinds = tuple(_is_array(x) for x in self.leaves.values())
        graph = structural_key([self.graph], [self.state, *self.leaves])
        return graph, tuple(parts), kinds, self.states.ndim

    def arrays(self) -> list[np.ndarray]:
        """The states, and for each leaf its values if they are constant, or else its index."""
        own = [
            np.ravel(x.variable.data)[x.index].astype(float) if _is_array(x) else x.index
            for x in self.leaves.values()
        ]
        return [self.states, *(x.reshape(self.states.shape) for x in own)]


class RowReader:
    """Reads graphs of a model's value variables, for one path."""

    def __init__(self, model: Model, path: Variable) -> None:
        self._path, self._checks = model.rvs_to_values[path], model.check_bounds
        self._values = set(model.value_vars)
        self._sources: dict[Variable, set[Variable]] = {}
        self._expansions: dict[Variable, Variable] = {}

    def sees(self, x: Variable) -> bool:
        """Does the value of ``x`` depend on the path?"""
        return self._path in self._sources_of(x)

    def is_fixed(self, x: Variable) -> bool:
        """Do the data alone fix it?"""
        return not self._sources_of(x)

    def evaluator(self, point: Mapping[str, np.ndarray]) -> Evaluator:
        """For `read`, at any point of the model."""
        return Evaluator({x: point[x.name] for x in self._values})

    def read(self, array: Variable, value_of: Evaluator) -> Rows:
        """Or raise an UnsupportedModelError that gives the reason."""
        shape = np.shape(value_of(array))
        try:
            found = scalarise(
                array,
                np.arange(int(np.prod(shape))),
                lambda x: not self.sees(x),
                value_of,
                self.is_fixed,
                checks=self._checks,
                panel=self._path.ndim == 2,
                expansions=self._expansions,
            )
        except NotElementwiseError as error:
            raise UnsupportedModelError(
                f"the path reaches its density through {error}, so it is no sum of terms that "
                "each see one state. Apply only elementwise functions and fixed indices to the path"
            ) from None
        if not all(map(self.is_fixed, found.indices)):
            raise UnsupportedModelError(
                "an index that picks its states, or picks among functions of them, is random. "
                "Make the index data, or sum over it with pm.Mixture"
            )
        leaves = dict(zip(found.inputs, found.leaves, strict=True))
        seen = [x for x, leaf in leaves.items() if leaf.variable is self._path]
        indices = np.array([leaves.pop(x).index for x in seen] or [np.full(shape, UNUSED).ravel()])
        states = indices.max(axis=0)
        if (coupled := np.flatnonzero(((indices != states) & (indices != UNUSED)).any(0))).size:
            own = sorted(set(indices[:, coupled[0]].tolist()) - {UNUSED})
            raise UnsupportedModelError(
                f"its link couples time points: its term {coupled[0]} sees the states {own[0]} and "
                f"{own[1]}. Let each observation see one state"
            )
        state = pt.dscalar()
        (graph,) = substitute([found.graph], dict.fromkeys(seen, state))
        picks = {x: _pick(leaf, np.shape(value_of(leaf[0])), shape) for x, leaf in leaves.items()}
        states = _filled(states.reshape(shape), np.shape(value_of(self._path)))
        return Rows(graph, state, states, leaves, picks, found.unreached)

    def _sources_of(self, x: Variable) -> set[Variable]:
        if x not in self._sources:
            self._sources[x] = sources([x], self._values)
        return self._sources[x]


class RowFunction:
    """`Rows` as ``graph(eta, *inputs)``, where ``eta = offset + slope * state``.

    ``offset``, ``slope`` and the ``columns``, one for each input, are graphs of the parameters that
    broadcast to the rows' shape. They hold all the work that does not depend on the state.
    """

    def __init__(self, rows: Rows, reader: RowReader) -> None:
        self.key = rows.key()
        self._arrays = [pytensor.shared(x) for x in rows.arrays()]
        self.states = self._arrays[0]
        given = {
            x: array if _is_array(leaf) else _gathered(leaf.variable, rows.picks[x], array)
            for (x, leaf), array in zip(rows.leaves.items(), self._arrays[1:], strict=True)
        }
        random = {x for x, leaf in rows.leaves.items() if not reader.is_fixed(leaf.variable)}
        line, offset, slope = _predictor(rows.graph, rows.state, random)
        self.offset, self.slope = substitute([offset, slope], given)

        self.eta = pt.dscalar()
        (graph,) = stabilised(substitute([rows.graph], {line: self.eta}), [self.eta, *given])
        free = _last_free(graph, self.eta)
        self.inputs = [pt.dscalar() for _ in free]
        stand_ins = {x: new.astype(x.dtype) for x, new in zip(free, self.inputs, strict=True)}
        (self.graph,) = substitute([graph], stand_ins)
        self.columns = [as_float(x) for x in substitute(free, given)]

    def update(self, rows: Rows) -> bool:
        """Take over a reading of new data, unless it needs other graphs."""
        if rows.key() != self.key:
            return False
        for shared, array in zip(self._arrays, rows.arrays(), strict=True):
            shared.set_value(array)
        return True


def _is_array(leaf: Leaf) -> bool:
    return isinstance(leaf.variable, Constant)


def _pick(leaf: Leaf, own: tuple[int, ...], shape: tuple[int, ...]) -> Hashable:
    """Is the leaf broadcast to the rows, as it is or at one place on its last axis?

    Spelt so, a scalar stays a scalar, and it can be proved that the series keep apart.
    """
    used = leaf.index != UNUSED
    positions, first = np.arange(int(np.prod(own))).reshape(own), int(leaf.index[used][0])
    for last in ((), (first % own[-1],)) if own else ((),):
        part = positions[(..., *last)]
        sizes = zip(part.shape[::-1], shape[::-1], strict=False)
        fits = part.ndim <= len(shape) and all(a in (1, b) for a, b in sizes)
        if fits and np.array_equal(np.broadcast_to(part, shape).ravel()[used], leaf.index[used]):
            return last, tuple(axis for axis, n in enumerate(part.shape) if n == 1)
    return first if np.all(leaf.index[used] == first) else None


def _gathered(variable: Variable, pick: Any, index: Variable) -> Variable:
    x = as_float(variable)
    if not isinstance(pick, tuple):
        return x.flatten()[index if pick is None else pick]
    last, ones = pick
    return pt.specify_broadcastable(x[..., last[0]] if last else x, *ones)


def _filled(states: Index, path_shape: tuple[int, ...]) -> Index:
    """A term that sees no state still needs a home: the likeliest, and in its own series."""
    unused, own = states == UNUSED, np.arange(states.size).reshape(states.shape)
    if states.size == np.prod(path_shape) and np.all(unused | (states == own)):
        return own
    homes = np.maximum(states.max(axis=tuple(range(1, states.ndim)), keepdims=True), 0)
    return np.where(unused, homes, states)


def _predictor(graph: Variable, state: Variable, random: set[Variable]) -> Sequence[Variable]:
    """The last line in the state through which alone it acts, with its offset and slope.

    That line stays put when its offset and slope move. A residual such as (y - line) / sigma does
    not, so the search stops before it.
    """
    zero, one = as_float(0), as_float(1)
    lines, seeing, moving = {state: (zero, one)}, {state}, set(random)
    differences: set[Variable] = set()
    best = state
    for x in in_order([graph]):
        inputs = x.owner.inputs if x.owner else []
        if moving.intersection(inputs):
            moving.add(x)
        own = [part for part in inputs if part in seeing]
        if not own:
            continue
        seeing.add(x)
        op = scalar_op(x)
        if x.dtype != "float64" or not all(part in lines for part in own):
            continue
        scales = (isinstance(op, ps.Mul) and len(own) == 1) or (
            isinstance(op, ps.TrueDiv) and inputs[1] not in seeing
        )
        if scales and own[0] in differences and moving.intersection(set(inputs) - seeing):
            continue
        if scales:
            pairs = [lines.get(part, (part, part)) for part in inputs]
        elif isinstance(op, ps.Add | ps.Sub | ps.Neg | ps.Identity):
            pairs = [lines.get(part, (part, zero)) for part in inputs]
        elif isinstance(op, ps.Switch) and inputs[0] not in seeing:
            pairs = [(inputs[0],) * 2, *(lines.get(part, (part, zero)) for part in inputs[1:])]
        else:
            continue
        offset, slope = (x.owner.op(*parts) for parts in zip(*pairs, strict=True))
        lines[x] = offset, slope
        if isinstance(op, ps.Sub) or differences.intersection(own):
            differences.add(x)
        if state not in in_order([graph], {x}):
            best = x
    return best, *lines[best]


def _last_free(graph: Variable, eta: Variable) -> list[Variable]:
    """The variables that are free of eta and not constant, and that meet it in their next step."""
    seeing, free = {eta}, []
    varying: set[Variable] = set()
    for x in in_order([graph]):
        inputs = x.owner.inputs if x.owner else []
        if seeing.intersection(inputs):
            seeing.add(x)
            free += [part for part in inputs if part in varying]
        elif x is not eta and (
            varying.intersection(inputs) or not (inputs or isinstance(x, Constant))
        ):
            varying.add(x)
    return [graph] if graph in varying else list(dict.fromkeys(free))
