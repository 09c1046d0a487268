"""Compile graphs, however many terms a sum has: NumPy's loops take at most 32 operands."""

from collections.abc import Sequence
from typing import Any

import pytensor.scalar as ps
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

MOST_OPERANDS = 31  # and one result
_AFTER_FUSION = 49.4  # in the order of PyTensor's rewrites, of which earlier ones merge sums


def narrowed(node: Apply) -> Variable | None:
    """A sum or a product that has too many operands, as several that have not."""
    op, parts = node.op, node.inputs
    if len(parts) <= MOST_OPERANDS or not isinstance(getattr(op, "scalar_op", 0), ps.Add | ps.Mul):
        return None
    (output,), step = node.outputs, MOST_OPERANDS - 1
    result, *rest = (x.astype(output.dtype) for x in parts)
    for start in range(0, len(rest), step):
        result = op(result, *rest[start : start + step])
    return result


class _Narrow(GraphRewriter):
    """A class, since a compiled function is pickled with its mode."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.toposort():
            if (result := narrowed(node)) is not None:
                fgraph.replace(node.outputs[0], result, reason="narrowed")


def narrowing(mode: Any) -> Mode:
    """A mode that also splits long sums and products."""
    return get_mode(mode).register((_Narrow(), _AFTER_FUSION))


def function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Any = None, **options: Any
) -> Any:
    """As PyMC compiles a logp: an invalid parameter gives -inf."""
    return compile_graph(
        list(inputs), list(outputs), mode=narrowing(mode), on_unused_input="ignore", **options
    )
