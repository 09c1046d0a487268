"""Turn what users pass into arrays and tensors, and see what a tensor holds now."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, shape_from_dims
from pymc.model import modelcontext
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.link.basic import Container
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.type_other import NoneTypeT

from pymc_ums.distributions.validation import Shape, check_fits


def as_float_array(label: str, data: Any) -> np.ndarray:
    """Copy any array-like to float64, with NaN for each masked or null entry."""
    array = np.asarray(data)
    if array.dtype.kind in "mM":
        raise ValueError(
            f"{label} has dtype {array.dtype}, but must hold plain numbers. "
            "Divide time differences by a unit, such as np.timedelta64(1, 's')."
        )
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    try:
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} must hold numbers only: {error}.") from None
    if np.ma.isMaskedArray(data):
        array[np.ma.getmaskarray(data)] = np.nan
    return array


def as_float_tensor(label: str, data: Any) -> TensorVariable:
    """Convert an array-like, a tensor or a list of tensors to a ``floatX`` tensor."""
    is_symbolic = isinstance(data, Variable) or (
        isinstance(data, list | tuple) and any(isinstance(item, Variable) for item in data)
    )
    if is_symbolic:
        return pt.as_tensor_variable(data).astype(pytensor.config.floatX)
    return pt.constant(as_float_array(label, data).astype(pytensor.config.floatX))


def is_fixed(x: Variable) -> bool:
    """Tell whether `x` is a function of constants and ``pm.Data`` alone."""
    return all(
        isinstance(root, Constant)
        or (isinstance(root, SharedVariable) and isinstance(root.type, TensorType))
        for root in graph_inputs([x])
    )


def current_value(x: Variable) -> np.ndarray | None:
    """Evaluate a function of constants and ``pm.Data``; give None if it is random or unbound."""
    if isinstance(x, Constant):
        return np.asarray(x.data)
    if isinstance(x, SharedVariable):
        return np.asarray(x.get_value())
    if not is_fixed(x):
        return None
    with np.errstate(all="ignore"):
        return np.asarray(pytensor.function([], x, mode=Mode(linker="py", optimizer=None))())


def current_length(length: Any) -> int | None:
    """Evaluate one entry of a shape, if the data alone determine it."""
    if not isinstance(length, Variable):
        return None if length is None else int(length)
    value = current_value(length)
    if value is None:
        # The shape of a random variable seldom depends on its draw; rewriting shows that.
        [folded] = constant_fold([length], raise_not_constant=False)
        value = current_value(pt.as_tensor_variable(folded))
    return None if value is None else int(value)


def current_shape(x: TensorVariable) -> tuple[int | None, ...]:
    """Give the shape of `x` under the present data, with None for an unknown length."""
    return tuple(
        current_length(x.shape[axis]) if static is None else static
        for axis, static in enumerate(x.type.shape)
    )


def requested_shape(shape: Any) -> tuple[Any, ...]:
    """Spell a ``shape`` or ``size`` argument as a tuple of integers and scalar tensors."""
    if isinstance(shape, Variable):
        return tuple(shape) if shape.ndim else (shape,)
    return tuple(shape) if np.iterable(shape) else (shape,)


def allow_broadcast(x: TensorVariable, target: tuple[int | None, ...]) -> TensorVariable:
    """Mark the axes along which `x` must be repeated to reach `target`.

    PyTensor repeats only axes whose length is declared to be 1, and ``pm.Data`` declares none.
    """
    shape = current_shape(x)
    axes = [
        x.ndim + axis
        for axis in range(-min(x.ndim, len(target)), 0)
        if shape[axis] == 1 and target[axis] != 1 and not x.type.broadcastable[axis]
    ]
    return pt.specify_broadcastable(x, *axes) if axes else x


def is_given(lengths: Any) -> bool:
    """Tell whether a ``shape`` or ``size`` is set. ``pm.CustomDist`` passes a symbolic None."""
    return lengths is not None and not isinstance(getattr(lengths, "type", None), NoneTypeT)


def _declared_lengths(kwargs: dict[str, Any]) -> Any:
    return next((kwargs[key] for key in ("shape", "size") if is_given(kwargs.get(key))), None)


def declared_shape(kwargs: dict[str, Any]) -> Shape | None:
    """Give the present value of the ``shape`` or ``size`` in `kwargs`, if there is one."""
    if (lengths := _declared_lengths(kwargs)) is None:
        return None
    return tuple(current_length(length) for length in requested_shape(lengths))


def down_the_series(label: str, x: TensorVariable, shape: Shape) -> TensorVariable:
    """Turn a vector with a value for each series into a column. Time is last in `shape`."""
    if x.ndim != 1 or len(shape) < 2:
        return x
    [length] = current_shape(x)
    if length in (None, 1) or length != shape[-2]:
        return x
    if length == shape[-1]:
        raise ValueError(
            f"{label} has length {length}, and there are as many series as time points. Write "
            f"{label}[:, None] for a value per series, or {label}[None, :] for one per time."
        )
    return x[:, None]


def fit_to_shape(
    params: dict[str, TensorVariable], label: str, kwargs: dict[str, Any]
) -> list[TensorVariable]:
    """Check an elementwise law's parameters against the shape in `kwargs`, and let them repeat."""
    if (shape := declared_shape(kwargs)) is None:
        return list(params.values())
    for name, param in params.items():
        check_fits(name, current_shape(param), label, shape)
    return [allow_broadcast(param, shape) for param in params.values()]


def check_declared_shape(observed: tuple[int, ...], kwargs: dict[str, Any]) -> None:
    """Refuse observations whose shape is not the one that `kwargs` declare."""
    lengths = _declared_lengths(kwargs)
    if lengths is None and kwargs.get("dims") is not None:
        lengths = shape_from_dims(convert_dims(kwargs["dims"]), modelcontext(None))
    if lengths is not None:
        declared = tuple(current_length(length) for length in requested_shape(lengths))
        if None not in declared and declared != observed:
            raise ValueError(
                f"observed has shape {observed}, but `shape` or `dims` gives {declared}. "
                "Give them the same length along each axis."
            )


def read_observed(observed: Any) -> tuple[Any, np.ndarray | None]:
    """Give ``observed`` in a form that PyMC takes, and the numbers that it holds now."""
    if isinstance(observed, Variable):
        store_masked_as_nan(observed)
        return observed, current_value(observed)
    array = None if observed is None else as_float_array("observed", observed)
    return array, array


class _UnmaskingContainer(Container):
    """The storage of a shared variable, which keeps masked entries as NaN in a plain array."""

    def __set__(self, value: Any) -> None:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(self.type.dtype), np.nan)
        super().__set__(value)

    data = value = property(Container.__get__, __set__)


def store_masked_as_nan(observed: Variable) -> None:
    """Let ``pm.set_data`` put missing values in the float containers behind `observed`.

    PyMC turns data with NaN into a masked array and stores that. The Numba backend then
    refuses it, and the others read whatever lies under the mask.
    """
    for root in graph_inputs([observed]):
        is_data = isinstance(root, SharedVariable) and isinstance(root.type, TensorType)
        if is_data and root.dtype.startswith("float") and type(root.container) is Container:
            root.container.__class__ = _UnmaskingContainer
            root.container.value = root.container.value
