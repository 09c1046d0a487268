"""Work out exp, log and the like for whole arrays, by our polynomials, which LLVM vectorises.

PyTensor calls libm for each element. Its fused loops seldom vectorise even without those calls, so
each function gets a loop of its own.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.scalar as ps
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.link.numba.linker import NumbaLinker

from pymc_ums.core.numerics import generated, simd, special
from pymc_ums.core.numerics.jit import Array, helper
from pymc_ums.reading.graphs.questions import scalar_op

FEWEST = 32  # elements
_BEFORE_FUSION = 47.0  # in the order of PyTensor's rewrites, of which earlier ones stabilise
FUNCTIONS: dict[ps.ScalarOp, Callable[[float], float]] = {
    ps.exp: simd.exp,
    ps.expm1: special.expm1,
    ps.log: special.log,
    ps.log1p: special.log1p,
    ps.softplus: simd.softplus,
    ps.sigmoid: special.sigmoid,
    ps.tanh: special.tanh,
    ps.gammaln: special.gammaln,
    ps.psi: special.digamma,
}


class Vectorised(Op):
    """One of the `FUNCTIONS`, of a float64 array. It differs from that only under Numba."""

    __props__ = ("function",)

    def __init__(self, function: ps.ScalarOp) -> None:
        self.function = function

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.vectorize(self.function.impl, [float])(inputs[0])


@register_funcify_and_cache_key(Vectorised)
def _lower(op: Vectorised, **_: Any) -> tuple[Any, str]:
    function = FUNCTIONS[op.function]

    @helper
    def loop(x: Array, out: Array) -> None:
        for j in range(np.uint64(x.size)):
            out[j] = function(x[j])

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def vectorised(x: Array) -> Array:
        out = np.empty(x.shape)
        loop(x.ravel(), out.ravel())
        return out

    return vectorised, hashlib.sha256(str(op.function).encode() + generated.library()).hexdigest()


class _Vectorise(GraphRewriter):
    """A class, since a compiled function is pickled with its mode."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.toposort():
            if (function := scalar_op(old := node.outputs[0])) in FUNCTIONS:
                (x,) = node.inputs
                if x.dtype == "float64" and math.prod(n or FEWEST for n in x.type.shape) >= FEWEST:
                    fgraph.replace(old, Vectorised(function)(x), reason="vectorised")


def vectorising(mode: Any) -> Mode:
    """The mode, with those loops if it is Numba's."""
    mode = get_mode(mode)
    is_numba = isinstance(mode.linker, NumbaLinker)
    return mode.register((_Vectorise(), _BEFORE_FUSION)) if is_numba else mode
