"""The variables of a block as one vector of states.

A variable that the model sums over time is replaced by its running sum. Its elements are then
differences of states, the sum telescopes, and the map's Jacobian is 1.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.extra_ops import CumOp

from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.linear.entries import ONE, Entries
from pymc_ums.reading.linear.interpreter import Interpreter, Pool
from pymc_ums.reading.linear.linearity import Kind

SHORT_SUM = 8  # elements: a running sum of no more is written out


class States:
    """Numbers the states, one variable after another. `reorder` gives them their final places."""

    def __init__(self, pool: Pool, variables: Sequence[Variable]) -> None:
        self.shapes = {x: pool.shape(x) for x in variables}
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        self.size = int(ends[-1])
        self.numbers: dict[Variable, Index] = {
            x: np.arange(ends[i], ends[i + 1]).reshape(shape)
            for i, (x, shape) in enumerate(self.shapes.items())
        }
        self.sums: dict[Variable, list[int]] = {x: [] for x in variables}
        """The axes along which each has been summed."""
        self.place: Index = np.arange(self.size)

    def entries(self, x: Variable) -> Entries | None:
        """A variable's elements in terms of the states; None if it is not one of ours."""
        if x not in self.numbers:
            return None
        rows = np.arange(self.numbers[x].size).reshape(self.shapes[x])
        entries = Entries.of(rows.ravel(), self.numbers[x].ravel())
        for axis in self.sums[x]:
            before = np.roll(rows, 1, axis)
            np.moveaxis(before, axis, 0)[0] = -1
            entries = Entries.total([entries, entries.rows(before.ravel()).times(-1.0)]).merged()
        return entries

    def telescope(self, pool: Pool, outputs: Sequence[Variable], paths: Sequence[Variable]) -> None:
        """Take the running sums of those ``paths`` whose elements pile up in a ``cumsum``."""
        for x in in_order(outputs):
            is_sum = x.owner and isinstance(x.owner.op, CumOp)
            if not is_sum or pool.linearity.kind(x) != Kind.AFFINE:
                continue
            (summed,), axis = x.owner.inputs, x.owner.op.axis
            shape = pool.shape(summed) if axis is not None else pool.shape(x)
            if shape[axis or 0] <= SHORT_SUM:
                continue
            entries = Interpreter(pool, self.entries)(summed)
            entries = entries.where(entries.column != ONE)
            position = list(np.unravel_index(entries.row, shape))
            time, position[axis or 0] = position[axis or 0], np.zeros_like(entries.row)
            totals = entries._replace(row=np.ravel_multi_index(position, shape)).merged()
            for path in paths:
                own = np.isin(entries.column, self.numbers[path])
                left = np.count_nonzero(np.isin(totals.column, self.numbers[path]))
                if left > own.sum() // 8 and path.ndim:
                    first = self.numbers[path].flat[0]
                    places = np.unravel_index(entries.column[own] - first, self.shapes[path])
                    self.sums[path].append(_closest(places, time[own]))

    def gather(self, point: Mapping[str, np.ndarray]) -> Array:
        """The states at a point."""
        h = np.empty(self.size)
        for x, numbers in self.numbers.items():
            value = point[x.name]
            if value.shape != numbers.shape:
                raise ValueError(
                    f"'{x.name}' has shape {value.shape}; the model's is {numbers.shape}."
                )
            for axis in self.sums[x]:
                value = np.cumsum(value, axis)
            h[self.place[numbers]] = value
        return h

    def scatter(self, h: Array) -> dict[str, np.ndarray]:
        """The inverse of `gather`, as new arrays."""
        point = {}
        for x, numbers in self.numbers.items():
            value = np.array(h[self.place[numbers]])
            for axis in self.sums[x]:
                value = np.diff(value, axis=axis, prepend=0.0)
            point[x.name] = value
        return point

    def variable_at(self, place: int) -> Variable:
        """The one that a state belongs to."""
        (number,) = np.flatnonzero(self.place == place)
        return next(x for x, numbers in self.numbers.items() if number in numbers)


def _closest(places: Sequence[Index], time: Index) -> int:
    """The axis whose positions follow ``time`` most closely."""
    with np.errstate(all="ignore"):
        return int(np.argmax([np.nan_to_num(abs(np.corrcoef(x, time)[0, 1])) for x in places]))
