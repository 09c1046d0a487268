"""Carry a model's expressions on beyond the end of its data.

Growth goes forwards from the paths and the data containers, and is measured on one draw. Where a
part that has grown meets one that has not, the latter is stretched if its future is plain, as that
of ``pt.zeros(n)`` is. The copies keep their stale static shapes, so only a `Program` can run them.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, AllocEmpty, ARange, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor

from pymc_ums.analysis.fitted.program import call
from pymc_ums.analysis.forecasting.patterns import larger_toeplitz, later_index
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.questions import scalar_op, sources
from pymc_ums.reading.paths import PATH_OPS
from pymc_ums.reading.spellings.linear import joined_axis

PICKING = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),  # PyTensor 2 only
)
_CHECKS = (SpecifyShape, CheckAndRaise, ViewOp)


class Short(Exception):
    """``variable`` would need ``extra`` more elements along ``axis``, if that much is known."""

    def __init__(self, variable: Variable, axis: int | None = None, extra: int = 0) -> None:
        self.variable, self.axis, self.extra = variable, axis, extra


class Lengthener:
    """Copies graphs. ``longer`` gives the copy of each of ``leaves``, which may be itself."""

    def __init__(
        self,
        value_of: Evaluator,
        leaves: Collection[Variable],
        longer: Callable[[Variable], Variable],
        graphs: Sequence[Variable],
        steps: int,
    ) -> None:
        """``graphs`` are all the model's, in which a slice looks for its fellows."""
        self.value_of, self.leaves, self._longer, self._graphs = value_of, leaves, longer, graphs
        self.copies: dict[Variable, Variable] = {}
        self.picks = False  # has an array of indices been applied to something that grew?
        self.slow: set[Variable] = set()  # leaves of which one element serves several steps
        self._steps = steps

    def __call__(self, output: Variable) -> Variable:
        """The same expression, with as much of a future as its parts give it."""
        copies, stack = self.copies, [output]
        while stack:
            x = stack[-1]
            if x in copies:
                stack.pop()
            elif x in self.leaves or x.owner is None:
                copies[x] = self._longer(x) if x in self.leaves else x
            elif waiting := [part for part in x.owner.inputs if part not in copies]:
                stack += waiting
            else:
                inputs = [copies[part] for part in x.owner.inputs]
                copies.update(zip(x.owner.outputs, self._copy(x.owner, inputs), strict=True))
        return copies[output]

    def shape(self, x: Variable) -> tuple[int, ...]:
        """Of a part of the model, or of a copy."""
        return np.shape(self.value_of(x))

    def growth(self, old: Variable, new: Variable) -> dict[int, int]:
        """The number of new elements along each axis that has some."""
        if new is old:
            return {}
        pairs = enumerate(zip(self.shape(old), self.shape(new), strict=True))
        return {axis: b - a for axis, (a, b) in pairs if a != b}

    def stretched(self, x: Variable, axis: int, extra: int) -> Variable:
        """The same, with just ``extra`` new elements along an axis."""
        if self.growth(x, self(x)).get(axis, 0) == 0 and x.owner and x not in self.leaves:
            inputs = [self(part) for part in x.owner.inputs]
            self._demand(x.owner, inputs, axis, extra)
            new = self._copy(x.owner, inputs)[x.index]
        else:
            new = self(x)
        if self.growth(x, new).get(axis, 0) > extra and self._repeats(x, axis):
            self._mark_slow(x)
            kept = np.arange(self.shape(x)[axis] + extra)
            new = call(lambda values: values.take(kept, axis), [new], x)
        if self.growth(x, new).get(axis, 0) != extra:
            raise Short(x, axis, extra)
        return new

    def _mark_slow(self, x: Variable) -> None:
        self.slow |= {y for y in sources([x], self.leaves) if self(y) is not y}

    def _repeats(self, x: Variable, axis: int) -> bool:
        """Is all of it made by ``tile`` or ``repeat`` along an axis?"""
        if x.owner is None or x in self.leaves:
            return False
        op, first = x.owner.op, x.owner.inputs[0]
        if isinstance(op, Elemwise):
            parts = [y for y in x.owner.inputs if self.shape(y)[axis] > 1]
            return bool(parts) and all(self._repeats(y, axis) for y in parts)
        if isinstance(op, DimShuffle) and op.new_order[axis] != "x":
            return self._repeats(first, int(op.new_order[axis]))
        if isinstance(op, Subtensor):
            return self._repeats(first, self._sliced(x.owner)[axis])
        if isinstance(op, _CHECKS):
            return self._repeats(first, axis)
        return isinstance(op, Reshape) and self._outer(x.owner, axis) is not None

    def _outer(self, node: Apply, axis: int) -> int | None:
        """If a reshape merges two axes into this one, as ``tile`` and ``repeat`` do, the first."""
        old, new = self.shape(node.inputs[0]), self.shape(node.outputs[0])
        for a in range(len(old) - 1):
            is_pair = old[a] * old[a + 1] == new[axis] and old[a + 1] > 1
            if is_pair and np.prod(old[:a]) == np.prod(new[:axis]):
                return a
        return None

    def _sliced(self, node: Apply) -> list[int]:
        """The axes that a basic slicing keeps."""
        return [i for i, x in enumerate(self._entries(node)) if isinstance(x, slice)]

    def _demand(self, node: Apply, inputs: list[Variable], axis: int, extra: int) -> None:
        """Lengthen one input, so that the output grows. `_copy` brings the others in line."""
        op, old, length = node.op, node.inputs, self.shape(node.outputs[0])[axis]
        if isinstance(op, Alloc | AllocEmpty):
            i = axis - node.outputs[0].ndim
            inputs[i] = self._plus(old[i], extra)
        elif isinstance(op, ARange):
            inputs[1] = self._plus(old[1], extra * self.value_of(old[2]))
        elif isinstance(op, Elemwise):
            i = next(i for i, x in enumerate(old) if self.shape(x)[axis] == length)
            inputs[i] = self.stretched(old[i], axis, extra)
        elif isinstance(op, (*_CHECKS, CumOp, IncSubtensor)):
            inputs[0] = self.stretched(old[0], axis, extra)
        elif isinstance(op, DimShuffle) and op.new_order[axis] != "x":
            inputs[0] = self.stretched(old[0], int(op.new_order[axis]), extra)
        elif isinstance(op, Subtensor):
            own = self._sliced(node)[axis]
            stop = self._entries(node)[own].stop
            if stop is not None and self.value_of(old[stop]) > 0 and self._repeats(old[0], own):
                inputs[stop] = self._plus(old[stop], extra)
            else:
                inputs[0] = self.stretched(old[0], own, extra)
        elif isinstance(op, Reshape) and (outer := self._outer(node, axis)) is not None:
            inputs[0] = self.stretched(old[0], outer, -(-extra // self.shape(old[0])[outer + 1]))
        elif isinstance(op, PICKING) and (index := self._index(node)) and index[1] == axis:
            inputs[index[0]] = self._later_index(node, *index, extra)
        elif isinstance(op, Join):
            inputs[-1] = self.stretched(old[-1], axis, extra)
        else:  # such as a product with a matrix, or an index: only one axis can be the time
            shapes = enumerate(map(self.shape, old))
            found = [(i, a) for i, shape in shapes for a, n in enumerate(shape) if n == length]
            for i, own in found if len(found) == 1 else ():
                inputs[i] = self.stretched(old[i], own, extra)

    def _copy(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        op, old = node.op, node.inputs
        if all(a is b for a, b in zip(inputs, old, strict=True)):
            return node.outputs
        if isinstance(op, _CHECKS):
            return inputs[:1]
        if isinstance(op, Shape):
            return [pt.constant(np.array(self.shape(inputs[0]), "int64"))]
        if isinstance(op, Subtensor):
            self._move_stops(node, inputs)
            self._fill_cuts(node, inputs)
        elif isinstance(op, Alloc | Reshape):
            self._follow_shape(node, inputs)
        elif isinstance(op, IncSubtensor):
            self._make_room(node, inputs)
            self._move_stops(node, inputs)
        elif isinstance(op, Scan):
            self._run_on(node, inputs)
        elif isinstance(op, PICKING):
            self._pick(node, inputs)
        elif isinstance(getattr(op, "core_op", op), Dot):
            self._delay(node, inputs)
        elif isinstance(scalar_op(node.outputs[0]), ps.Sub) and self._centres(node, inputs):
            inputs[1] = old[1]
        for group in self._alike(node):
            extras = [self.growth(old[i], inputs[i]).get(a, 0) for i, a in group]
            if extra := min(filter(None, extras), default=0):
                for i, axis in group:
                    if self.growth(old[i], inputs[i]).get(axis) != extra:
                        stretch = self._column if isinstance(op, Join) else self.stretched
                        inputs[i] = stretch(old[i], axis, extra)
        outputs = Apply(op, inputs, [x.type() for x in node.outputs]).outputs
        try:
            self.value_of(outputs[0])
        except (ValueError, IndexError, AssertionError, TypeError) as error:
            raise Short(node.outputs[0]) from error
        return outputs

    def _index(self, node: Apply) -> tuple[int, int] | None:
        """If one vector of integers picks along one axis: its place among the inputs, that axis."""
        arrays = [i for i, x in enumerate(node.inputs) if i and getattr(x, "ndim", 0)]
        index = node.inputs[arrays[0]] if len(arrays) == 1 else None
        if index is None or index.ndim != 1 or "int" not in index.dtype:
            return None
        old, new = self.shape(node.inputs[0]), self.shape(node.outputs[0])
        axes = [a for a in range(len(old)) if (*old[:a], *self.shape(index), *old[a + 1 :]) == new]
        if len(axes) > 1:  # it is as long as the axis
            axes = [a for a in axes if old[a] == self.shape(index)[0]]
        return (arrays[0], axes[0]) if len(axes) == 1 else None

    def _later_index(self, node: Apply, i: int, axis: int, extra: int) -> Variable:
        """A plain array goes on if it counts the weeks of a path, or cycles over fixed effects."""
        whole, index = node.inputs[0], node.inputs[i]
        try:
            return self.stretched(index, 0, extra)
        except Short:
            found = later_index(self.value_of(index), extra)
            if found is None or sources([index], self.leaves):
                raise
            if np.any(np.diff(found) < 0):
                is_plain = axis not in self.growth(whole, self(whole))
            else:
                ops = (x.op for x in toposort([whole]))
                is_plain = any(isinstance(op, (*PATH_OPS, CumOp, Scan)) for op in ops)
            if not is_plain:
                raise
            return pt.constant(found)

    def _pick(self, node: Apply, inputs: list[Variable]) -> None:
        """An index that rises to the last element, as ``t // 7`` does, grows with what it picks."""
        whole, grown = node.inputs[0], self.growth(node.inputs[0], inputs[0])
        self.picks |= bool(grown)
        if (found := self._index(node)) is None:
            return
        (i, axis), past = found, self.value_of(node.inputs[found[0]]).astype(np.int64)
        if past.size < 2 or past[0] < 0 or np.any(np.diff(past) < 0):
            return
        length, is_slow = self.shape(whole)[axis], past[-1] - past[0] + 1 < past.size
        if axis in grown and not sources([node.inputs[i]], self.leaves):
            if inputs[i] is node.inputs[i] and past[-1] + 1 + is_slow >= length:
                with suppress(Short):
                    inputs[i] = self._later_index(node, i, axis, self._steps)
            if is_slow and inputs[i] is not node.inputs[i]:
                self._mark_slow(whole)
        if axis not in grown and (lacking := int(self.value_of(inputs[i]).max()) + 1 - length) > 0:
            inputs[0] = self.stretched(whole, axis, lacking)

    def _fill_cuts(self, node: Apply, inputs: list[Variable]) -> None:
        """Repeat as often as it takes to reach a stop that has moved, as in tile(x, k)[:n]."""
        whole = node.inputs[0]
        for axis in self._sliced(node):
            if (i := self._entries(node)[axis].stop) is not None and self._repeats(whole, axis):
                stop = int(self.value_of(inputs[i]))
                if stop > self.shape(inputs[0])[axis] and not self._same(node.inputs[i], inputs[i]):
                    inputs[0] = self.stretched(whole, axis, stop - self.shape(whole)[axis])
                self._mark_slow(whole)

    def _delay(self, node: Apply, inputs: list[Variable]) -> None:
        """A matrix of lags grows with the series that it multiplies."""
        old = node.inputs
        inner = [old[0].ndim - 1, max(old[1].ndim - 2, 0)]
        for i in (0, 1):
            extra = self.growth(old[1 - i], inputs[1 - i]).get(inner[1 - i], 0)
            if extra and old[i].ndim > 1 and not self.growth(old[i], inputs[i]):
                if larger_toeplitz(self.value_of(inputs[i]), extra) is None:
                    raise Short(old[i], inner[i], extra)
                inputs[i] = call(partial(larger_toeplitz, extra=extra), [inputs[i]], old[i])

    def _centres(self, node: Apply, inputs: list[Variable]) -> bool:
        """Is it h - h.mean() of a path? That fixes its level, so the fitted mean is held."""
        (series, mean), result = node.inputs, self.value_of(node.outputs[0])
        grown, is_random = self.growth(series, inputs[0]), sources([series], self.leaves)
        if len(grown) != 1 or inputs[1] is mean or not any(x.owner for x in is_random):
            return False
        flat = tuple(a for a, n in enumerate(self.shape(mean)) if n == 1)
        slack = 1e-9 * np.abs(self.value_of(series)).max()
        return set(grown) <= set(flat) and bool(np.all(np.abs(result.mean(flat)) <= slack))

    def _alike(self, node: Apply) -> Iterator[list[tuple[int, int]]]:
        """Sets of (input, axis) that must stay equally long."""
        op, ndim = node.op, getattr(node.outputs[0], "ndim", 0)
        if isinstance(op, Elemwise | Blockwise | Join):
            for axis in range(op.batch_ndim(node) if isinstance(op, Blockwise) else ndim):
                if not (isinstance(op, Join) and axis == joined_axis(node.outputs[0])):
                    parts = [(i, x) for i, x in enumerate(node.inputs) if x.ndim]
                    yield [(i, axis) for i, x in parts if not x.type.broadcastable[axis]]

    def _column(self, x: Variable, axis: int, extra: int) -> Variable:
        """A piece of a stack may also be one fixed number all along, as a baseline category is."""
        value = self.value_of(x)
        if sources([x], self.leaves) or np.any(value != value.take([0], axis)):
            return self.stretched(x, axis, extra)
        return pt.constant(value.take([0], axis).repeat(value.shape[axis] + extra, axis))

    def _plus(self, x: Variable, more: Any) -> Variable:
        """Lengths and bounds are the same in every draw. A small dtype could overflow."""
        value = np.asarray(self.value_of(x))
        return pt.constant(value.astype("int64" if value.dtype.kind in "iu" else float) + more)

    def _same(self, old: Variable, new: Variable) -> bool:
        return np.array_equal(self.value_of(old), self.value_of(new))

    def _entries(self, node: Apply) -> list[Any]:
        """A basic slicing's index for each axis, with its inputs' positions for numbers."""
        first = 1 + isinstance(node.op, IncSubtensor)
        found = indices_from_subtensor(list(range(first, len(node.inputs))), node.op.idx_list)
        return [*found, *[slice(None)] * (node.inputs[0].ndim - len(found))]

    def _window(self, node: Apply, axis: int) -> range:
        entry = self._entries(node)[axis]
        if not isinstance(entry, slice):
            return range(0)
        parts = (entry.start, entry.stop, entry.step)
        numbers = (None if i is None else int(self.value_of(node.inputs[i])) for i in parts)
        return range(self.shape(node.inputs[0])[axis])[slice(*numbers)]

    def _move_stops(self, node: Apply, inputs: list[Variable]) -> None:
        """Move a fixed stop that means the end, as in x[1:n], or a lag of it, as in x[:n - 1]."""
        for axis, extra in self.growth(node.inputs[0], inputs[0]).items():
            i = getattr(self._entries(node)[axis], "stop", None)
            if i is None or not self._same(node.inputs[i], inputs[i]):
                continue
            if self.value_of(inputs[i]) <= 0:
                continue
            if isinstance(node.op, Subtensor) and self._repeats(node.inputs[0], axis):
                inputs[i] = self._plus(inputs[i], self._steps)
            elif self._keeps_up(node, axis):
                inputs[i] = self._plus(inputs[i], extra)

    def _keeps_up(self, node: Apply, axis: int) -> bool:
        """Does its window reach the end, or overlap an equally long one that does?"""
        own, shape = self._window(node, axis), self.shape(node.inputs[0])
        base = sources(node.inputs[:1], self.leaves)
        if own.step != 1 or own.stop == shape[axis]:
            return own.step == 1
        for other in toposort(node.inputs[:1], self.leaves):  # a full convolution, cut to length
            if isinstance(getattr(other.op, "core_op", other.op), Convolve1d):
                return own.stop in (self.shape(x)[-1] for x in other.inputs[:2])
        for other in toposort(self._graphs):
            if isinstance(other.op, Subtensor) and base & sources(other.inputs[:1], self.leaves):
                if self.shape(other.inputs[0]) != shape:
                    continue
                window = self._window(other, axis)
                if len(window) == len(own) and window.stop == shape[axis] > own.stop > window.start:
                    return True
        return False

    def _follow_shape(self, node: Apply, inputs: list[Variable]) -> None:
        """Put the new length where the shape was given as a number."""
        old, target = node.inputs, self.shape(node.outputs[0])
        grown, shape = self.growth(old[0], inputs[0]), self.shape(old[0])
        if isinstance(node.op, Alloc):
            for axis in range(old[0].ndim):
                i = axis - old[0].ndim
                more = int(self.value_of(inputs[i]) - self.value_of(old[i]))
                if axis in grown and not more:
                    inputs[i] = self._plus(old[i], grown[axis])
                elif more and axis not in grown and not old[0].type.broadcastable[axis]:
                    inputs[0] = self.stretched(old[0], axis, more)
        elif merged := [a for a in range(len(target)) if {self._outer(node, a)} == set(grown)]:
            new, ((outer, extra),) = np.array(target, "int64"), grown.items()
            new[merged[0]] += extra * shape[outer + 1]
            inputs[1] = pt.constant(new)
        elif len(grown) == 1 and self._same(old[1], inputs[1]):
            ((axis, extra),) = grown.items()
            before = np.cumprod([1, *target])[:-1] == np.prod(shape[:axis])
            inputs[1] = self._plus(old[1], extra * before * (self.value_of(old[1]) == shape[axis]))

    def _make_room(self, node: Apply, inputs: list[Variable]) -> None:
        """For x[1:].set(y), where x or y has grown."""
        (whole, part), kept = node.inputs[:2], self._sliced(node)
        for axis, outer in enumerate(kept[len(kept) - part.ndim :]):
            if extra := self.growth(part, inputs[1]).get(axis):
                inputs[0] = self.stretched(whole, outer, extra)

    def _run_on(self, node: Apply, inputs: list[Variable]) -> None:
        """A scan takes as many more steps as its sequences have, or what it reads by position."""
        op, old, places = node.op, node.inputs, list(range(len(inputs)))
        read, counters = op.outer_seqs(places), toposort(op.outer_seqs(old), self.leaves)
        if any(isinstance(x.op, ARange) for x in counters):
            read += op.outer_non_seqs(places)
        extras = [self.growth(old[i], inputs[i]).get(0, 0) for i in read]
        if extra := max(extras, default=0):
            for i in (0, *op.outer_nitsot(places)):
                inputs[i] = self._plus(old[i], extra)
            for i in (*op.outer_seqs(places), *op.outer_mitsot(places), *op.outer_sitsot(places)):
                inputs[i] = self.stretched(old[i], 0, extra)
