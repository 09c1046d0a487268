"""Call the user's model function, and make its model ready for reuse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc import Model
from pytensor.tensor import TensorConstant

from pymc_ums.many import inputs
from pymc_ums.many.fingerprints import fingerprint

ModelFunction = Callable[[Any], Model]
_ANY_MODEL = getattr(pm.model.core, "BaseModel", Model)  # A frozen model is no Model in PyMC 6.


def build(model_function: ModelFunction, data: Any, trim: bool = False) -> Model:
    """Make the model of ``data``, even if it has missing values that ``pm.Data`` refuses.

    With ``trim``, such values at either end are dropped. The rest are put into the containers.
    """
    try:
        return _call(model_function, data)
    except NotImplementedError as error:
        if "nan" not in str(error).lower() or not inputs.missing(data).any():
            raise
    if trim:
        return build(model_function, inputs.without_missing_ends(data))
    return _with_gaps(model_function, data)


def _call(model_function: ModelFunction, data: Any) -> Model:
    model = model_function(data)
    if not isinstance(model, _ANY_MODEL):
        raise TypeError(f"The model function returned {model!r}. Return the pm.Model.")
    return _with_shared_observations(model)


def _with_shared_observations(model: Model) -> Model:
    """The same variables in a new model, whose observations are out of its structure."""
    twin = object.__new__(type(model) if isinstance(model, Model) else Model)
    vars(twin).update(model.__getstate__())
    twin.rvs_to_values, twin.values_to_rvs = dict(model.rvs_to_values), dict(model.values_to_rvs)
    for rv in model.observed_RVs:
        if isinstance(old := model.rvs_to_values[rv], TensorConstant):
            shape = [1 if n == 1 else None for n in old.data.shape]
            new = pytensor.shared(np.array(old.data), name=old.name, shape=shape)
            twin.rvs_to_values[rv] = new
            twin.values_to_rvs[new] = twin.values_to_rvs.pop(old, rv)
    return twin


def _with_gaps(model_function: ModelFunction, data: Any) -> Model:
    """Build with two stand-ins for the missing values: what differs between them is missing."""
    models = [_call(model_function, inputs.filled(data, x)) for x in (1.0, 2.0)]
    first, second = map(fingerprint, models)
    refusal = ValueError(
        "The series has missing values, which pm.Data refuses, and the model function does more "
        "with them than store them. Drop or fill them first, or give them to `observed=` directly."
    )
    if first.structure != second.structure:
        raise refusal
    for container, other in zip(first.containers, second.containers, strict=True):
        a, b = container.get_value(), other.get_value()
        if np.shape(a) != np.shape(b):
            raise refusal
        if (differs := (a != b) & (a == a)).any():
            if differs.all() or differs.sum() > inputs.missing(data).sum() or a.dtype.kind != "f":
                raise refusal
            container.set_value(np.where(differs, np.nan, a))
    return models[0]
