"""Turn a graph of linear operations into `Entries`: a row for each element of its result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum

from pymc_ums.core.numerics.jit import Index
from pymc_ums.reading.graphs.bounds import wall
from pymc_ums.reading.graphs.elementwise import GATHERS, SCATTERS, NotElementwiseError, moved_inputs
from pymc_ums.reading.graphs.evaluation import Evaluator, perform
from pymc_ums.reading.graphs.questions import as_float, constant, scalar_op
from pymc_ums.reading.linear.entries import MOST_ENTRIES, ONE, Entries, afford
from pymc_ums.reading.linear.linearity import (
    Kind,
    Linearity,
    core_op,
    is_product,
    post_order,
)

Derived = dict[tuple[Variable, Callable[[Variable], Variable]], Variable]


def reciprocal(x: Variable) -> Variable:
    """In float64."""
    return 1 / as_float(x)


def _all_hold(checked: Variable) -> Variable:
    return wall(pt.all(pt.stack([pt.all(x) for x in checked.owner.inputs[1:]])))


def _fails(condition: Variable) -> Variable:
    return pt.eq(condition, 0)


def _holds(condition: Variable) -> Variable:
    return pt.neq(condition, 0)


class Pool:
    """Gives a position to each element of the variables that are free of the states."""

    def __init__(
        self, linearity: Linearity, value_of: Evaluator, derived: Derived, checks: bool
    ) -> None:
        """``derived`` outlives the pool, so that the next reading meets the same variables."""
        self.linearity, self.value_of, self.checks = linearity, value_of, checks
        self._derived = derived
        self.starts: dict[Variable, int] = {}
        self.size = 1
        self.most = MOST_ENTRIES
        """Entries that one matrix may have."""
        self.keeps_zeros = False
        """Does a state that the data multiply by 0 keep an entry, `Entries.muted`?"""

    def derive(self, x: Variable, function: Callable[[Variable], Variable]) -> Variable:
        """``function(x)``, built once."""
        if (x, function) not in self._derived:
            self._derived[x, function] = function(x)
        return self._derived[x, function]

    def shape(self, x: Variable) -> tuple[int, ...]:
        """Under the present data. What sees a state may be too large to be worth computing."""
        if scalar_op(x) is not None and self.linearity.sees(x):
            return np.broadcast_shapes(*(np.shape(self.value_of(y)) for y in x.owner.inputs))
        return np.shape(self.value_of(x))

    def numbered(self, x: Variable) -> Index:
        """Each element's flat position."""
        return np.arange(np.size(self.value_of(x))).reshape(self.shape(x))

    def origins(self, x: Variable, *moved: np.ndarray) -> np.ndarray:
        """``x``, flattened, if the inputs whose elements it moves held these numbers."""
        op, inputs = x.owner.op, list(x.owner.inputs)
        values = [self.value_of(part) for part in inputs]
        for i, numbers in zip(moved_inputs(x), moved, strict=True):
            inputs[i], values[i] = inputs[i].type.clone(dtype="float64")(), numbers.astype(float)
        node = (MakeVector("float64") if isinstance(op, MakeVector) else op).make_node(*inputs)
        return np.ravel(perform(node, values)[x.index]).astype(np.intp)

    def positions(self, x: Variable, function: Callable[..., Variable] = as_float) -> Index:
        """In the pool, of an elementwise function of ``x``. A copy has its original's."""
        kind, inputs = self.linearity.kind, x.owner.inputs if x.owner else []
        if inputs and isinstance(x.owner.op, GATHERS) and not any(map(kind, inputs[1:])):
            return self.origins(x, self.positions(inputs[0], function)).reshape(self.shape(x))
        result, numbers = self.derive(x, function), self.numbered(x)
        if result not in self.starts:
            self.starts[result], self.size = self.size, self.size + numbers.size
        return self.starts[result] + numbers

    def scaled(
        self, entries: Entries, x: Variable, index: Index, function: Any = as_float
    ) -> Entries:
        """Row i times element ``index[i]`` of an elementwise function of ``x``."""
        if self.linearity.kind(x) != Kind.FIXED:
            return entries.times_pool(self.positions(x, function).ravel()[index])
        numbers = np.ravel(self.value_of(self.derive(x, function)))[index] * 1.0
        if not self.keeps_zeros or numbers.all():
            return entries.times(numbers)
        lost = entries.where(numbers[entries.row] == 0)
        return Entries.total([entries.times(numbers), lost.muted()])

    def constant(self, x: Variable, index: Index | None = None) -> Entries:
        """A variable that is free of the states: all its elements, or those at a flat ``index``."""
        index = self.numbered(x).ravel() if index is None else index
        return self.scaled(Entries.of(np.arange(index.size), ONE), x, index)

    def behind(self, *entries: Entries) -> list[Variable]:
        """The variables whose elements some entries read."""
        used, nodes = np.zeros(self.size, bool), list(self.starts)
        for x in entries:
            used[x.factors] = True
        found = np.searchsorted([*self.starts.values()], np.flatnonzero(used[1:]) + 1, "right")
        return [nodes[i - 1] for i in np.unique(found)]


class Interpreter:
    """For one meaning of the columns."""

    def __init__(self, pool: Pool, source: Callable[[Variable], Entries | None]) -> None:
        """``source`` gives the entries of a variable at which to stop, and else None."""
        self._pool, self._source = pool, source
        self._known: dict[Variable, Entries] = {}

    def __call__(self, x: Variable) -> Entries:
        for y in post_order(x, self._parts, self._known):
            if y not in self._known:
                self._known[y] = self._follow(y)
        return self._known[x]

    def _parts(self, x: Variable) -> list[Variable]:
        if not self._pool.linearity.sees(x):
            self._known[x] = self._pool.constant(x)
        elif (found := self._source(x)) is not None:
            self._known[x] = found
        return [] if x in self._known else self._pool.linearity.operands(x)

    def _follow(self, x: Variable) -> Entries:
        pool, op, inputs = self._pool, x.owner.op, x.owner.inputs
        if (expansion := pool.linearity.expansion(x)) is not None:
            return self(expansion)
        if scalar_op(x) is not None:
            return self._elemwise(x)
        if moved_inputs(x):
            return self._moved(x)
        if is_product(x):
            return self._product(x)
        if isinstance(op, Sum | CumOp):
            lines, entries = self._lines(inputs[0], op.axis), self(inputs[0])
            if isinstance(op, CumOp):
                return entries.accumulated(lines, pool.most)
            line = np.argsort(lines.ravel()) % max(lines.shape[1], 1)
            return entries._replace(row=line[entries.row]).merged()
        if isinstance(op, CheckParameterValue) and pool.checks:
            return Entries.total([self(inputs[0]), self._spread(pool.derive(x, _all_hold), x)])
        return self(inputs[0])

    def _elemwise(self, x: Variable) -> Entries:
        pool, op, inputs = self._pool, scalar_op(x), x.owner.inputs
        if isinstance(op, ps.Switch):
            return self._switch(x)
        if isinstance(op, ps.Mul | ps.TrueDiv):
            (seeing,) = pool.linearity.operands(x)
            entries = self._spread(seeing, x)
            function = as_float if isinstance(op, ps.Mul) else reciprocal
            for factor in (part for part in inputs if part is not seeing):
                entries = pool.scaled(entries, factor, self._broadcast(factor, x), function)
            return entries
        parts = [self._spread(part, x) for part in inputs[isinstance(op, ps.Second) :]]
        afford(sum(part.row.size for part in parts), pool.most)
        if isinstance(op, ps.Sub | ps.Neg):
            parts[-1] = parts[-1].times(-1.0)
        return Entries.total(parts).merged()

    def _switch(self, x: Variable) -> Entries:
        pool, (condition, *branches) = self._pool, x.owner.inputs
        index, tests = self._broadcast(condition, x), (_holds, _fails)
        for taken, test in enumerate(tests):
            # The entries must stay finite while the parameters are valid.
            if constant(branches[1 - taken]) == -np.inf:
                bound = pool.derive(pool.derive(condition, test), wall)
                return Entries.total([self._spread(branches[taken], x), self._spread(bound, x)])
        return Entries.total(
            [
                pool.scaled(self._spread(branch, x), condition, index, test)
                for branch, test in zip(branches, tests, strict=True)
            ]
        )

    def _moved(self, x: Variable) -> Entries:
        pool, op = self._pool, x.owner.op
        inputs = [x.owner.inputs[i] for i in moved_inputs(x)]
        numbers = [pool.numbered(part) for part in inputs]
        if isinstance(op, SCATTERS) and not op.set_instead_of_inc:
            zeros = 0 * numbers[0]
            if pool.origins(x, zeros, np.ones(numbers[1].shape)).max(initial=0) > 1:
                raise NotElementwiseError(f"`{op}` that adds several elements to one")
            added = self(inputs[1]).rows(pool.origins(x, zeros, numbers[1] + 1) - 1)
            return Entries.total([self(inputs[0]), added])
        starts = np.cumsum([0, *(part.size for part in numbers)])
        stacked = [
            self(part)._replace(row=self(part).row + start)
            for part, start in zip(inputs, starts, strict=False)
        ]
        origins = pool.origins(x, *map(np.add, numbers, starts))
        return Entries.total(stacked).rows(origins, pool.most)

    def _product(self, x: Variable) -> Entries:
        pool, inputs = self._pool, list(x.owner.inputs[:2])
        a, b = map(pool.numbered, inputs)
        rows = pool.numbered(x).ravel()
        if isinstance(core_op(x), Dot):
            a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
            pairs = np.broadcast_arrays(a[..., :, None, :], np.swapaxes(b, -1, -2)[..., None, :, :])
        else:
            if swapped := a.shape[-1] < b.shape[-1]:
                a, b = b, a
            length, taps = pool.shape(x)[-1], np.arange(b.shape[-1])
            lag = (a.shape[-1] + taps.size - 1 - length) // 2 + np.arange(length)[:, None] - taps
            signal = np.where((lag >= 0) & (lag < a.shape[-1]), a[..., lag % a.shape[-1]], -1)
            pairs = np.broadcast_arrays(signal, b[..., None, :])[:: -1 if swapped else 1]
        own = 0 if pool.linearity.sees(inputs[0]) else 1
        afford(pairs[0].size, MOST_ENTRIES)
        kept = (pairs[0] >= 0) & (pairs[1] >= 0)
        if pool.linearity.kind(inputs[1 - own]) == Kind.FIXED:
            kept &= np.ravel(pool.value_of(inputs[1 - own]) != 0)[pairs[1 - own]]
        afford(int(kept.sum()), pool.most)
        terms = self(inputs[own]).rows(pairs[own][kept], pool.most)
        terms = pool.scaled(terms, inputs[1 - own], pairs[1 - own][kept])
        return terms._replace(row=np.repeat(rows, kept.sum(-1).ravel())[terms.row]).merged()

    def _spread(self, part: Variable, x: Variable) -> Entries:
        pool, entries = self._pool, self(part)
        if (own := pool.shape(part)) == (whole := pool.shape(x)):
            return entries
        afford(entries.row.size * math.prod(whole) // max(math.prod(own), 1), pool.most)
        return entries.rows(self._broadcast(part, x))

    def _broadcast(self, part: Variable, x: Variable) -> Index:
        return np.broadcast_to(self._pool.numbered(part), self._pool.shape(x)).ravel()

    def _lines(self, x: Variable, axes: Any) -> Index:
        """Positions in ``x``: (along the axes, across the others)."""
        axes = tuple(range(x.ndim) if axes is None else np.atleast_1d(axes).astype(int))
        positions = np.moveaxis(self._pool.numbered(x), axes, range(len(axes)))
        along, across = (int(np.prod(s)) for s in np.split(np.array(positions.shape), [len(axes)]))
        return positions.reshape(along, across)
