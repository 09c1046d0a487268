"""Small questions about PyTensor graphs."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import walk
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, AllocEmpty, ARange, Eye, Nonzero, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat, Unique
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Reshape, Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_ums.families.base import Tensor
from pymc_ums.reading.graphs.functions import function


def scalar_op(x: Variable) -> Any:
    """The scalar operation that makes ``x``, if it is made elementwise."""
    return x.owner.op.scalar_op if x.owner and isinstance(x.owner.op, Elemwise) else None


def value_inputs(x: Variable) -> Sequence[Variable]:
    """The inputs whose values, and not merely shapes, go into ``x``."""
    if x.owner is None:
        return ()
    if isinstance(x.owner.op, Shape | Shape_i):
        return _shaping_inputs(x.owner.inputs[0])
    if isinstance(scalar_op(x), ps.Second):
        return [x.owner.inputs[1], *_shaping_inputs(x.owner.inputs[0])]
    return x.owner.inputs


def _shaping_inputs(x: Variable) -> list[Variable]:
    """The values on which the shape of ``x`` depends: masks, slices' bounds and the like."""

    def expand(x: Variable) -> Sequence[Variable]:
        return x.owner.inputs if x.owner and not isinstance(x.owner.op, RNGConsumerOp) else ()

    return [y for part in walk([x], expand) if part.owner for y in shaping_inputs(part.owner)]


def shaping_inputs(node: Apply) -> Sequence[Variable]:
    """The inputs whose values decide the shape of one operation's result."""
    op, inputs = node.op, node.inputs
    if isinstance(op, Nonzero | Unique | ARange | Eye | AllocEmpty):
        return inputs
    if isinstance(op, AdvancedSubtensor):
        return [i for i in inputs[1:] if getattr(i, "dtype", "bool") == "bool" or not i.ndim]
    if isinstance(op, Scan):
        return inputs if op.info.as_while else inputs[:1]
    return inputs[1:] if isinstance(op, Subtensor | Repeat | Alloc | Reshape | Split) else ()


def sources(outputs: Iterable[Tensor], among: Collection[Variable]) -> set[Variable]:
    """Those of ``among`` whose values go into ``outputs``, not counting ways through each other."""
    seen, stack = set(), [x for x in outputs if isinstance(x, Variable)]
    while stack:
        x = stack.pop()
        if x not in seen:
            seen.add(x)
            if x not in among:
                stack.extend(value_inputs(x))
    return {x for x in seen if x in among}


def constant(x: Tensor) -> float | None:
    """The value of ``x``, if it is one fixed number."""
    if not isinstance(x, Variable):
        return float(x)
    while x.owner and isinstance(x.owner.op, DimShuffle):
        x = x.owner.inputs[0]
    if isinstance(x, Constant) and np.size(x.data) == 1 and np.asarray(x.data).dtype != object:
        return float(np.asarray(x.data).item())
    return None


def as_float(x: Tensor) -> Variable:
    """In float64. PyTensor would keep small constants in fewer bits, and take their logs so."""
    return pt.as_tensor(x if isinstance(x, Variable) else np.float64(x)).astype("float64")


def shape_of(x: Variable) -> list[Tensor]:
    """With numbers where they are known, so that an axis of length 1 can still broadcast."""
    return [x.shape[i] if length is None else length for i, length in enumerate(x.type.shape)]


def is_scalar(x: Tensor) -> bool:
    """Is ``x`` known to hold one number, whatever its number of axes?"""
    return not isinstance(x, Variable) or all(x.type.broadcastable)


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Any:
    """A function that runs on NumPy: slow to call, but with nothing to compile."""
    return function(inputs, outputs, "FAST_COMPILE")
