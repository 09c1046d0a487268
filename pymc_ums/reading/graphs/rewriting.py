"""Walk, rewrite and compare graphs."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import Elemwise

_INTO_COMPOSITES = ("local_pow_to_nested_squaring",)


def in_order(outputs: Iterable[Variable], known: Any = ()) -> list[Variable]:
    """Each variable after its inputs, not looking behind those that are ``known``."""
    done: dict[Variable, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        x = stack[-1]
        parts = x.owner.inputs if x.owner and x not in known else ()
        if waiting := [part for part in parts if part not in done]:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(
    outputs: Sequence[Variable], given: Mapping[Variable, Variable], strict: bool = False
) -> list[Variable]:
    """The same operations on other variables. Unless ``strict``, their types may differ.

    Nothing behind a key is looked at, so one that maps to itself keeps all that it is made from.
    """
    new = dict(given)
    for x in in_order(outputs, given):
        if x.owner and x not in new and any(new[part] is not part for part in x.owner.inputs):
            node = x.owner.clone_with_new_inputs([new[part] for part in x.owner.inputs], strict)
            for old, copy in zip(x.owner.outputs, node.outputs, strict=True):
                new.setdefault(old, copy)
        new.setdefault(x, x)
    return [new[x] for x in outputs]


def inner_graph(op: Any) -> FunctionGraph:
    """Of a scan or an ``OpFromGraph``. PyTensor 3 keeps it frozen."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph


def inlined(x: Variable) -> Variable:
    """An output of an ``OpFromGraph``, as a graph of the same inputs."""
    inner = inner_graph(x.owner.op)
    given = dict(zip(inner.inputs, x.owner.inputs, strict=True))
    return substitute([inner.outputs[x.index]], given)[0]


def rewrite(fgraph: FunctionGraph, *stages: str, without: Sequence[str] = ()) -> list[Variable]:
    """The outputs after PyTensor's rewrites."""
    with pytensor.config.change_flags(cxx=""):  # or it compiles C to fold each constant
        excluded = (*_INTO_COMPOSITES, *without)
        return list(rewrite_graph(fgraph, include=stages, exclude=excluded).outputs)


def stabilised(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    """After PyTensor's rewrites, such as log(exp(x)) to x: still scalar, of the same inputs."""
    fgraph = FunctionGraph(list(inputs), list(outputs), copy_inputs=False)
    rewritten = rewrite(fgraph, "canonicalize", "stabilize", "specialize")
    if all(isinstance(x.owner.op, Elemwise) for x in in_order(rewritten) if x.owner):
        return rewritten
    return list(outputs)


def structural_key(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> Hashable:
    """Equal for graphs that do the same operations, with the same constants, on their inputs."""
    numbers = {x: i for i, x in enumerate(inputs)}
    steps: list[Hashable] = [len(inputs)]
    for x in in_order(outputs, numbers):
        if x not in numbers:
            numbers[x] = len(numbers)
            if isinstance(x, Constant):
                steps.append((x.dtype, x.data.tobytes()))
            else:
                steps.append((x.owner.op, x.index, *(numbers[i] for i in x.owner.inputs)))
    return *steps, tuple(numbers[x] for x in outputs)
