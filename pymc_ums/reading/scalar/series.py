"""Prove that row i of a variable bears on series i alone, so the series can accept separately."""

from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_ums.reading.graphs.questions import constant, value_inputs

MIXED = -1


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
