"""Prove that row i of a variable bears on series i alone, so the series can accept separately."""

from collections.abc import Iterable, Sequence

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_ums.core.numerics.jit import Index
from pymc_ums.reading.description.rows import Column
from pymc_ums.reading.graphs.questions import constant, value_inputs
from pymc_ums.reading.linear.interpreter import Pool

MIXED = -1
NONE = -1  # the series of a number that the variable plays no part in


def keeps_apart(
    x: Variable,
    leading: Sequence[tuple[Variable, int]],
    pool: Pool,
    terms: Iterable[tuple[Index, Sequence[Column]]],
) -> bool:
    """``leading`` are graphs whose first axis is of series, if they have that many axes.

    Each of the ``terms`` has the series of each of its rows, and their columns.
    """
    tracker, owner = RowTracker(x), np.full(pool.size, NONE)
    for graph, ndim in leading:
        if (axis := tracker.axis(graph)) is not None and (axis != 0 or graph.ndim != ndim):
            return False
    for node, start in pool.starts.items():
        if (axis := tracker.axis(node)) == MIXED:
            return False
        if axis is not None:
            rows = np.indices(pool.shape(node))[axis].ravel()
            owner[start : start + rows.size] = rows
    for series, columns in terms:
        for entries, size in columns:
            seen = owner[entries.factors]
            if np.any((seen != NONE) & (seen != (series[entries.row, None] if size else NONE))):
                return False
    return True


class RowTracker:
    """Follows the first axis of one variable through a graph."""

    def __init__(self, variable: Variable) -> None:
        self._axes: dict[Variable, int | None] = {variable: 0}

    def axis(self, x: Variable) -> int | None:
        """The axis of ``x`` along which the rows lie; None if they play no part; else `MIXED`."""
        if x not in self._axes:
            self._axes[x] = self._follow(x)
        return self._axes[x]

    def _follow(self, x: Variable) -> int | None:
        inputs = value_inputs(x)
        found = {axis for axis in map(self.axis, inputs) if axis is not None}
        if len(found) != 1 or MIXED in found:
            return MIXED if found else None
        op, (axis,) = x.owner.op, found
        if isinstance(op, Elemwise):
            return axis
        if isinstance(op, Join):
            joined = op.axis if hasattr(op, "axis") else constant(inputs[0])
            return MIXED if joined is None or joined % x.ndim == axis else axis
        if any(self.axis(other) is not None for other in inputs[1:]):
            return MIXED
        if isinstance(op, DimShuffle) and axis in op.new_order:
            return op.new_order.index(axis)
        if isinstance(op, Alloc):
            return axis + x.ndim - inputs[0].ndim
        if isinstance(op, Subtensor):
            before, own = op.idx_list[:axis], op.idx_list[axis : axis + 1]
            dropped = sum(not isinstance(entry, slice) for entry in before)
            return axis - dropped if own in ((), (slice(None),)) else MIXED
        return axis if isinstance(op, SpecifyShape | ViewOp | CheckAndRaise) else MIXED
