"""Take sums apart: a Potential into arrays whose elements add up to it, or one array into terms."""

from collections.abc import Callable

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum

from pymc_ums.reading.graphs.questions import as_float, constant, is_scalar, scalar_op


def summands(total: Variable, sees: Callable[[Variable], bool]) -> list[Variable]:
    """Arrays whose sums add up to that of ``total``, with no outer sum left in them.

    ``sees`` tells whether a variable depends on the path. Sums that do not are left as they are.
    """
    return _split(total, None, sees) or [total]


def parted(
    x: Variable, sees: Callable[[Variable], bool]
) -> tuple[list[tuple[Variable, float]], Variable]:
    """``x`` as terms that see the path, each with a constant weight; and the sum of the others."""
    seeing, free, stack = [], as_float(0), [(x, 1.0)]
    while stack:
        y, weight = stack.pop()
        op, inputs = scalar_op(y), y.owner.inputs if y.owner else []
        numbers = [constant(part) for part in inputs]
        if not sees(y):
            term = y if weight == 1 else as_float(weight) * y
            free = free if constant(y) == 0 else term if constant(free) == 0 else term + free
        elif isinstance(op, ps.Add | ps.Sub | ps.Neg):
            stack += [(part, weight) for part in inputs[:-1]]
            stack.append((inputs[-1], weight if isinstance(op, ps.Add) else -weight))
        elif isinstance(op, ps.Mul | ps.TrueDiv) and len(inputs) == 2 and numbers[1]:
            stack.append((inputs[0], weight * numbers[1] ** (1 if op == ps.mul else -1)))
        elif op == ps.mul and len(inputs) == 2 and numbers[0]:
            stack.append((inputs[1], weight * numbers[0]))
        else:
            seeing.append((y, weight))
    return seeing, free


def _split(
    x: Variable, weight: Variable | None, sees: Callable[[Variable], bool]
) -> list[Variable]:
    """The summands of ``weight * x``, or none if there is no sum to open.

    ``weight`` is free of the path, and broadcasts to the shape of ``x``.
    """
    if x.owner is None or not sees(x):
        return []
    op, scalar, inputs = x.owner.op, scalar_op(x), x.owner.inputs
    if isinstance(op, Sum):
        if weight is not None and weight.ndim:
            weight = pt.expand_dims(pt.atleast_Nd(weight, n=x.ndim), op.axis)
        return _split(inputs[0], weight, sees) or [_times(weight, inputs[0])]
    if isinstance(op, ViewOp) or isinstance(scalar, ps.Identity):
        return _split(inputs[0], weight, sees)
    if isinstance(op, DimShuffle) and is_scalar(x):
        return _split(inputs[0], None if weight is None else weight.squeeze(), sees)
    if isinstance(op, Dot) and is_scalar(x):
        return [_times(weight, inputs[0] * inputs[1].T).flatten()]
    if isinstance(op, pt.basic.MakeVector) and (weight is None or is_scalar(weight)):
        weights = [None if weight is None else weight.squeeze()] * len(inputs)
        return _split_each(list(zip(inputs, weights, strict=True)), sees)

    seeing = [part for part in inputs if sees(part)]
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg):
        last = None if isinstance(scalar, ps.Add) else as_float(-1)
        parts = [*((part, None) for part in inputs[:-1]), (inputs[-1], last)]
    elif isinstance(scalar, ps.Mul) and len(seeing) == 1:
        parts = [(seeing[0], pt.mul(*(part for part in inputs if part is not seeing[0])))]
    elif isinstance(scalar, ps.TrueDiv) and not sees(inputs[1]):
        parts = [(inputs[0], 1 / as_float(inputs[1]))]
    else:
        return []
    weighted = []
    for part, factor in parts:
        factor = weight if factor is None else _times(weight, factor)
        pairs = zip(part.type.broadcastable, x.type.broadcastable, strict=True)
        if repeated := [axis for axis, (own, whole) in enumerate(pairs) if own and not whole]:
            factor = _times(factor, pt.ones(x.shape)).sum(repeated, keepdims=True)
        weighted.append((part, factor))
    return _split_each(weighted, sees)


def _split_each(
    parts: list[tuple[Variable, Variable | None]], sees: Callable[[Variable], bool]
) -> list[Variable]:
    found = [_split(part, weight, sees) for part, weight in parts]
    if not any(found):
        return []
    pairs = zip(found, parts, strict=True)
    return [x for own, (part, weight) in pairs for x in own or [_times(weight, part)]]


def _times(weight: Variable | None, x: Variable) -> Variable:
    return x if weight is None else weight * x
