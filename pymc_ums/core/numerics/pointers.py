"""What a kernel is given by address: functions, so that one compiled caller serves them all, and
records of many arrays, so that a call need not take them apart."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from pymc_ums.core.numerics.jit import OPTIONS, Array, in_place, keyed

_MATRIX = types.float64[:, ::1]
_SIGNATURE = types.void(_MATRIX, _MATRIX, _MATRIX)
_KNOWN: dict[Hashable, tuple[Any, int, Callable[..., None]]] = {}  # see `Pinned`


def address_of(function: Callable[..., None]) -> int:
    """Of a function of three matrices, compiled. It is valid in this process alone."""
    return int(_compiled(function).address)


@cache
def _compiled(function: Callable[..., None]) -> Any:
    keyed(function)
    try:
        return numba.cfunc(_SIGNATURE, cache=True, **OPTIONS)(function)
    except RuntimeError:  # as in `jit.cached`
        return numba.cfunc(_SIGNATURE, **OPTIONS)(function)


@intrinsic
def call(context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """For a kernel: call the function that `address_of` gave this address."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrices = [context.get_value_type(_MATRIX)] * 3
        kind = ir.FunctionType(context.get_value_type(types.void), matrices)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.intp, _MATRIX, _MATRIX, _MATRIX), lower


@intrinsic
def call_python(context: Any, address: Any, number: Any) -> Any:
    """For a kernel: call the Python function whose ``id`` is ``address``, with an integer.

    What that raises, the kernel raises. Through ctypes, an interrupt would be swallowed.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        given = python.long_from_ssize_t(arguments[1])
        result = python.call_function_objargs(builder.inttoptr(arguments[0], python.pyobj), [given])
        python.decref(given)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        python.decref(result)
        return context.get_dummy_value()

    return types.void(types.intp, types.intp), lower


class Pinned:
    """A tuple of arrays in Numba's own layout. A kernel takes its `contents`.

    Otherwise each call would recognise and convert some fifty arrays.
    """

    def __init__(self, record: tuple[Any, ...]) -> None:
        if (key := _shape_of(record)) not in _KNOWN:  # Numba takes a millisecond to find its type
            kind = numba.typeof(record)
            _KNOWN[key] = _PinnedType(kind), _words(kind), _pin.compile((kind, types.float64[::1]))
        self._numba_type_, words, pin = _KNOWN[key]
        self._record, self._memory = record, np.empty(words)
        pin(record, self._memory)
        self.address = self._memory.ctypes.data


def _shape_of(x: Any) -> Any:
    """All on which the Numba type of a record depends."""
    if isinstance(x, tuple):
        return type(x), *map(_shape_of, x)
    if isinstance(x, Pinned):
        return x._numba_type_
    return (x.dtype, x.ndim, x.flags.num) if isinstance(x, np.ndarray) else type(x)


def _words(kind: Any) -> int:
    """Of 8 bytes, at most, that a value of this type takes."""
    if isinstance(kind, types.BaseTuple):
        return sum(map(_words, kind))
    return 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1


class _PinnedType(types.Type):
    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"Pinned({kind})")


register_model(_PinnedType)(models.OpaqueModel)


@unbox(_PinnedType)
def _address(kind: Any, pinned: Any, unboxer: Any) -> Any:
    number = unboxer.pyapi.object_getattr_string(pinned, "address")
    address = unboxer.pyapi.long_as_voidptr(number)
    unboxer.pyapi.decref(number)
    return NativeValue(address)


@intrinsic
def _contents(context: Any, pinned: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        layout = context.get_value_type(pinned.kind)
        return builder.load(builder.bitcast(arguments[0], layout.as_pointer()))

    return pinned.kind(pinned), lower


contents: Callable[[Pinned], Any] = cast(Any, _contents)
"""For a kernel: the tuple that a `Pinned` holds."""


@intrinsic
def _store(context: Any, record: Any, memory: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, array = arguments
        assert context.get_abi_sizeof(value.type) <= 8 * _words(record)
        data = context.make_array(memory)(context, builder, array).data
        builder.store(value, builder.bitcast(data, value.type.as_pointer()))
        return context.get_dummy_value()

    return types.void(record, memory), lower


@in_place
def _pin(record: tuple[Any, ...], memory: Array) -> None:
    _store(record, memory)
