"""The value of any variable of a graph at one point, with nothing compiled."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature
from pytensor.tensor.shape import Shape

from pymc_ums.reading.graphs.functions import narrowed
from pymc_ums.reading.graphs.questions import scalar_op
from pymc_ums.reading.graphs.rewriting import rewrite, substitute
from pymc_ums.reading.graphs.staging import unmasked


class Evaluator:
    """Computes each variable when it is first asked for. Parameter checks are passed over."""

    passed_over: type = CheckParameterValue

    def __init__(self, point: Mapping[Variable, Any]) -> None:
        self._values = dict(point)

    def __call__(self, variable: Variable) -> Any:
        values, stack = self._values, [variable]
        while stack:
            x = stack[-1]
            if x in values:
                stack.pop()
            elif isinstance(x, Constant):
                values[x] = x.data
            elif isinstance(x, SharedVariable):
                values[x] = unmasked(x) if isinstance(x, TensorVariable) else x.get_value()
            elif x.owner is None:
                raise KeyError(f"The point has no value for '{x}'.")
            elif unknown := [part for part in x.owner.inputs if part not in values]:
                stack += unknown
            elif isinstance(x.owner.op, self.passed_over):
                values[x] = values[x.owner.inputs[0]]
            elif isinstance(x.owner.op, OpFromGraph):  # which would compile its inner graph
                fgraph = x.owner.op.fgraph
                outer = (values[part] for part in x.owner.inputs)
                inner = type(self)(dict(zip(fgraph.inputs, outer, strict=True)))
                values[x] = inner(fgraph.outputs[x.index])
            else:
                results = perform(x.owner, [values[part] for part in x.owner.inputs])
                values.update(zip(x.owner.outputs, results, strict=True))
        return values[variable]


def perform(node: Apply, inputs: Sequence[Any]) -> Sequence[Any]:
    """The outputs of one operation."""
    with np.errstate(all="ignore"):
        return runner(node)(*inputs)


def runner(node: Apply) -> Callable[..., Sequence[Any]]:
    """One operation as a function of its inputs' values, by its Python implementation."""
    op, dtype = node.op, getattr(node.outputs[0], "dtype", None)
    is_copy = isinstance(scalar_op(node.outputs[0]), ps.Second | ps.Cast | ps.Identity)
    # PyTensor would loop over a copy in Python, and fail on the sum of a scalar, as in pm.CAR.
    if is_copy or (isinstance(op, Sum) and not node.inputs[0].ndim):
        return lambda *x: [np.full(np.broadcast_shapes(*map(np.shape, x)), x[-1], dtype)]
    if (in_parts := narrowed(node)) is not None:
        return lambda *values: [Evaluator(dict(zip(node.inputs, values, strict=True)))(in_parts)]
    # PyTensor 2 rewrites a scan's inner graph in place when it runs. The model's must stay.
    op = _copy_of(op) if isinstance(op, Scan) else op
    storage: dict[Variable, list[Any]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    thunk = op.make_thunk(node, storage, {x: [True] for x in storage}, [], "py")
    before, after = ([storage[x] for x in part] for part in (node.inputs, node.outputs))

    def run(*values: Any) -> list[Any]:
        for cell, value in zip(before, values, strict=True):
            cell[0] = value
        for cell in after:  # or the next call might write into this one's result
            cell[0] = None
        thunk()
        return [cell[0] for cell in after]

    return run


@lru_cache(maxsize=32)
def _copy_of(op: Scan) -> Scan:
    return op.clone()


def without_draws(outputs: Sequence[Variable]) -> list[Variable]:
    """A logp may ask a component for its shape. Work that out from the component's parameters."""
    shapes = [
        x
        for x in ancestors(outputs)
        if x.owner and isinstance(x.owner.op, Shape) and has_draws([x])
    ]
    if not shapes:
        return list(outputs)
    roots = [x for x in graph_inputs(shapes) if not isinstance(x, Constant)]
    fgraph = FunctionGraph(roots, shapes, features=[ShapeFeature()], copy_inputs=False)
    inferred = rewrite(fgraph, "canonicalize")
    pairs = {old: old.type.filter_variable(new) for old, new in zip(shapes, inferred, strict=True)}
    return substitute(outputs, pairs)


def has_draws(outputs: Sequence[Variable]) -> bool:
    """Would computing ``outputs`` draw random numbers?"""
    return any(isinstance(x.type, RandomType) for x in ancestors(outputs))
