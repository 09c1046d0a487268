"""Prove from a graph's structure that each of its elements is affine in one element of another.

An operation with no rule here fails the proof, however linear it may look at a few points.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_ums.reading.graphs.elementwise import GATHERS
from pymc_ums.reading.graphs.questions import as_float, constant, scalar_op, shape_of, sources
from pymc_ums.reading.graphs.rebuilding import NearMiss

NOTHING = -1  # the index where there is no element


class Linear(NamedTuple):
    """``offset + slope * w[index]``. All three have the same number of axes, and broadcast."""

    index: Variable | None  # type: ignore[assignment]
    offset: Variable
    slope: Variable

    def times(self, factor: Variable) -> "Linear":
        """The product with something that is free of w."""
        return Linear(self.index, product(self.offset, factor), product(self.slope, factor))


def filled(number: float, ndim: int) -> Variable:
    """A constant that broadcasts along ``ndim`` axes."""
    return pt.constant(np.full((1,) * ndim, number, np.float64))


def itself(index: Variable) -> Linear:
    """Of a variable whose elements have these indices."""
    return Linear(index, filled(0, index.ndim), filled(1, index.ndim))


def product(a: Variable, b: Variable) -> Variable:
    """With zeros and ones taken out, which would hide what a column depends on."""
    if constant(a) == 0 or constant(b) == 1:
        return a
    return b if constant(b) == 0 or constant(a) == 1 else a * b


def total(a: Variable, b: Variable) -> Variable:
    """Likewise."""
    return a if constant(b) == 0 else b if constant(a) == 0 else a + b


def same(a: Variable, b: Variable) -> bool:
    """Are they one computation?"""
    return a is b or (a.type == b.type and equal_computations([a], [b]))


def read_linear(
    x: Variable, leaves: Mapping[Variable, Linear], variables: Collection[Variable]
) -> Linear:
    """Read ``x`` down to ``leaves``. The model's ``variables`` are not looked into."""
    return _Reader(leaves, variables).read(x)


def in_state(x: Variable, state: Variable, variables: Collection[Variable]) -> list[Variable]:
    """The offset and slope of ``x``, each element of which may see only its own in ``state``."""
    own = pt.tensor(dtype="int64", shape=state.type.shape)
    index, offset, slope = read_linear(x, {state: itself(own)}, variables)
    if index is not None and index is not own:
        raise NearMiss("it mixes the elements of its state")
    return [offset, slope]


class _Reader:
    def __init__(self, leaves: Mapping[Variable, Linear], variables: Collection[Variable]) -> None:
        self._leaves, self._variables = leaves, variables
        self._stops = {*leaves, *variables}
        self._read = dict(leaves)

    def _sees(self, x: Variable) -> bool:
        return any(part in self._leaves for part in sources([x], self._stops))

    def read(self, x: Variable) -> Linear:
        if x not in self._read and self._sees(x):
            self._read[x] = self._follow(x)
        elif x not in self._read:
            self._read[x] = Linear(None, as_column(x, self._variables), filled(0, x.ndim))
        return self._read[x]

    def _follow(self, x: Variable) -> Linear:
        op, scalar, inputs = x.owner.op, scalar_op(x), x.owner.inputs
        seeing = [self._sees(part) for part in inputs]
        if _changes_nothing(x):
            return self.read(inputs[0])
        if isinstance(scalar, ps.Second):
            return self.read(inputs[1])
        if isinstance(scalar, ps.Add):
            return reduce(_add, map(self.read, inputs))
        if isinstance(scalar, ps.Sub | ps.Neg):
            *first, last = map(self.read, inputs)
            return reduce(_add, first, last.times(filled(-1, x.ndim)))
        if isinstance(scalar, ps.Mul) and sum(seeing) == 1:
            factors = [self.read(part).offset for part in inputs if not self._sees(part)]
            return reduce(Linear.times, factors, self.read(inputs[seeing.index(True)]))
        if isinstance(scalar, ps.TrueDiv) and not seeing[1]:
            return self.read(inputs[0]).times(1 / self.read(inputs[1]).offset)
        if isinstance(scalar, ps.Switch) and not seeing[0]:
            a, b = map(self.read, inputs[1:])
            columns = [p if same(p, q) else pt.switch(inputs[0], p, q) for p, q in _pairs(a, b)]
            return Linear(_common(a.index, b.index), *columns)
        if isinstance(getattr(op, "core_op", op), GATHERS) and not any(seeing[1:]):
            index, *columns = self.read(inputs[0])
            return Linear(_gathered(x, index), *(_gathered(x, column) for column in columns))
        if isinstance(op, Join | MakeVector):
            return self._joined(x, pieces(x))
        if isinstance(op, subtensor.IncSubtensor) and not any(seeing[2:]):
            if op.set_instead_of_inc:
                return self._joined(x, inputs[:2])
            if not seeing[1]:
                index, offset, slope = self.read(inputs[0])
                return Linear(index, op(_spread(offset, inputs[0]), *inputs[1:]), slope)
            if not seeing[0]:
                placed = type(op)(op.idx_list, set_instead_of_inc=True)
                return self.read(inputs[0] + placed(pt.zeros(shape_of(inputs[0])), *inputs[1:]))
        raise NearMiss(f"it is not linear, because of `{scalar or op}`")

    def _joined(self, x: Variable, parts: Sequence[Variable]) -> Linear:
        def join(columns: Sequence[Variable], whole: bool = False) -> Variable:
            if isinstance(x.owner.op, MakeVector | Join):
                axis = joined_axis(x)
                columns = [pt.atleast_1d(column) for column in columns]
                if not whole and all(
                    same(column, columns[0]) and column.type.broadcastable[axis]
                    for column in columns
                ):
                    return columns[0]
                return pt.concatenate(list(map(_spread, columns, map(pt.atleast_1d, parts))), axis)
            return x.owner.op(*map(_spread, columns, parts), *x.owner.inputs[2:])

        indices, offsets, slopes = zip(*map(self.read, parts), strict=True)
        indices = tuple(pt.constant(NOTHING, dtype="int64") if i is None else i for i in indices)
        return Linear(join(indices, whole=True), join(offsets), join(slopes))


def _pairs(a: Linear, b: Linear) -> list[tuple[Variable, Variable]]:
    return [(a.offset, b.offset), (a.slope, b.slope)]


def _add(a: Linear, b: Linear) -> Linear:
    return Linear(_common(a.index, b.index), *(total(p, q) for p, q in _pairs(a, b)))


def _common(a: Variable | None, b: Variable | None) -> Variable | None:
    if a is not None and b is not None and not same(a, b):
        raise NearMiss("one step takes several shocks or states")
    return b if a is None else a


def _spread(column: Variable, like: Variable) -> Variable:
    if column.type.broadcastable == like.type.broadcastable:
        return column
    return pt.broadcast_to(column, shape_of(like))


def _gathered(x: Variable, column: Variable) -> Variable:
    """What the operation that makes ``x`` makes of a column. A length of 1 stays 1 if it can."""
    op, (whole, *others) = x.owner.op, x.owner.inputs
    if all(column.type.broadcastable):
        return pt.shape_padleft(column.squeeze(), x.ndim) if x.ndim else column.squeeze()
    if isinstance(op, DimShuffle):
        return op(column)
    if isinstance(op, Alloc):
        return pt.atleast_Nd(column, n=x.ndim)
    if isinstance(op, Reshape) and x.ndim == whole.ndim == 1:
        return column
    if isinstance(op, subtensor.Subtensor):
        entries = subtensor.indices_from_subtensor(others, op.idx_list)
        return column[
            tuple(
                entry if not single else slice(None) if isinstance(entry, slice) else 0
                for entry, single in zip(entries, column.type.broadcastable, strict=False)
            )
        ]
    return op.make_node(_spread(column, whole), *others).outputs[x.index]


def unwrapped(x: Variable) -> Variable:
    """``x`` without the operations at its top that change nothing."""
    while x.owner and _changes_nothing(x):
        x = x.owner.inputs[0]
    return x


def _changes_nothing(x: Variable) -> bool:
    op, scalar = x.owner.op, scalar_op(x)
    return (
        isinstance(op, ViewOp | SpecifyShape)
        or isinstance(scalar, ps.Identity)
        or (isinstance(scalar, ps.Cast) and x.dtype == "float64")
        or (isinstance(op, Reshape) and x.ndim == x.owner.inputs[0].ndim == 1)
    )


def as_column(x: Variable, variables: Collection[Variable]) -> Variable:
    """``x`` in float64, cut to a length of 1 along each axis where it plainly repeats."""
    x = _compact(x, variables)
    return as_float(x) if constant(x) is None else filled(constant(x) or 0, x.ndim)


def _compact(x: Variable, variables: Collection[Variable], depth: int = 8) -> Variable:
    if x in variables or not depth or all(x.type.broadcastable):
        return x
    if isinstance(x, Constant):
        data = np.asarray(x.data)
        for axis in range(data.ndim):
            if data.size and np.all(data == data.take([0], axis)):
                data = data.take([0], axis)
        return x if data.shape == np.shape(x.data) else pt.constant(data)
    if x.owner is None:
        return x
    op, inputs = x.owner.op, x.owner.inputs
    if isinstance(op, Alloc) or isinstance(scalar_op(x), ps.Second):
        value = inputs[0 if isinstance(op, Alloc) else 1]
        return pt.atleast_Nd(_compact(value, variables, depth - 1), n=x.ndim)
    if isinstance(op, Elemwise | DimShuffle) and len(x.owner.outputs) == 1:
        parts = [_compact(part, variables, depth - 1) for part in inputs]
        if any(a is not b for a, b in zip(parts, inputs, strict=True)):
            return op(*parts)
    return x


def pieces(x: Variable) -> list[Variable]:
    """What a Join or a MakeVector puts together."""
    is_join = isinstance(x.owner.op, Join)
    return [part for part in x.owner.inputs if part.ndim or not is_join]


def joined_axis(x: Variable) -> int:
    """The axis along which it does."""
    op = x.owner.op
    if isinstance(op, MakeVector):
        return 0
    axis = op.axis if hasattr(op, "axis") else constant(x.owner.inputs[0])
    if axis is None:
        raise NearMiss("it joins arrays along an axis that is not fixed")
    return int(axis) % x.ndim


def cut(x: Variable, axis: int, variables: Collection[Variable] = ()) -> tuple[Variable, Variable]:
    """Broadcastable to the first element along an axis, and to the others.

    The cut goes down to where a start was put before the rest, so that they are read apart.
    """

    def inward(part: Variable, along: int = axis) -> tuple[Variable, Variable]:
        return cut(part, along, variables)

    if x.type.broadcastable[axis]:
        return x, x
    x = x if x in variables else unwrapped(x)
    op, inputs = (x.owner.op, x.owner.inputs) if x.owner and x not in variables else (None, [])
    if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
        heads, tails = zip(*map(inward, inputs), strict=True)
        return op(*heads), op(*tails)
    if isinstance(op, DimShuffle):
        head, tail = inward(inputs[0], op.new_order[axis])
        return op(head), op(tail)
    if isinstance(op, Alloc):
        return inward(pt.atleast_Nd(inputs[0], n=x.ndim))
    if isinstance(op, Join | MakeVector) and joined_axis(x) == axis:
        head, *others = map(pt.atleast_1d, pieces(x))
        if head.type.broadcastable[axis] and others:
            return head, others[0] if len(others) == 1 else pt.concatenate(others, axis)
    if isinstance(op, subtensor.IncSubtensor):
        entries = subtensor.indices_from_subtensor(inputs[2:], op.idx_list)
        if len(entries) > axis and _is_first(entries[axis]) and _are_whole(entries, but=axis):
            head, tail = inward(inputs[0])
            if isinstance(entries[axis], slice):
                given = pt.specify_broadcastable(pt.atleast_Nd(inputs[1], n=x.ndim), axis)
            else:
                given = pt.expand_dims(pt.atleast_Nd(inputs[1], n=x.ndim - 1), axis)
            return given if op.set_instead_of_inc else head + given, tail
    before = (slice(None),) * axis
    return pt.expand_dims(x[(*before, 0)], axis), x[(*before, slice(1, None))]


def bounds(entry: slice) -> tuple[Any, ...]:
    """The start, stop and step of a slice: None, a number, or NaN where it is not fixed."""
    parts = (entry.start, entry.stop, entry.step)
    return tuple(x if x is None else np.nan if constant(x) is None else constant(x) for x in parts)


def _is_first(entry: Any) -> bool:
    if isinstance(entry, slice):
        return bounds(entry) in ((None, 1, None), (0, 1, None))
    return constant(entry) == 0


def _are_whole(entries: Sequence[Any], but: int) -> bool:
    return all(
        i == but or (isinstance(x, slice) and bounds(x) == (None,) * 3)
        for i, x in enumerate(entries)
    )
