"""Call a model's compiled functions by their addresses, so that our kernels serve every model."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_ums.core.numerics.jit import Array, helper

SIGNATURE = types.int64(types.CPointer(types.float64), types.CPointer(types.float64))
"""From the workspace to the outputs. The result is 0, unless the function failed."""


@intrinsic
def _jump(typing: Any, address: Any, source: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.IntType(64), [pointer, pointer])
        arrays = [builder.inttoptr(x, pointer) for x in arguments[1:]]
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arrays)

    return types.int64(address, source, out), generate


@helper
def call(address: int, workspace: Array, out: Array) -> bool:
    """Did the function with that `SIGNATURE` succeed?"""
    return bool(_jump(address, workspace.ctypes.data, out.ctypes.data) == 0)  # type: ignore[call-arg]
