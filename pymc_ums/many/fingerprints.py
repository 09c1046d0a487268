"""Digests of a model, which are the same in every process.

The names of stored fits hold these digests. So whatever is added to them must leave alone the
models that they already tell apart.
"""

import hashlib
import pickle
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from pymc_ums.many.opaque import LIBRARIES, has_opaque_density, has_opaque_function


class Fingerprint(NamedTuple):
    """Two models with one ``structure`` differ only in the values of their ``containers``."""

    structure: str
    containers: list[SharedVariable]
    opaque: bool  # whether a density is a user's function, which may hold containers of its own


def digest(*parts: Any) -> str:
    """Of numbers, strings, arrays, and lists and dicts of them. Anything else is pickled."""
    total = hashlib.sha256()
    for x in parts:
        if isinstance(x, Mapping):
            text = "mapping" + digest(*sorted(x.items(), key=lambda item: repr(item[0])))
        elif isinstance(x, list | tuple | pd.Index):
            text = "sequence" + digest(*x)
        elif isinstance(x, np.ndarray | np.generic) and x.dtype != object:
            text = f"{x.dtype}{x.shape}{hashlib.sha256(x.tobytes()).hexdigest()}"
        elif isinstance(x, str | int | float | slice | pd.Timestamp | None):
            text = repr(x)
        else:
            text = hashlib.sha256(cloudpickle.dumps(x)).hexdigest()
        total.update(f"{len(text)}:{text}".encode())
    return total.hexdigest()


def fingerprint(model: Model) -> Fingerprint:
    """Describe all that sampling depends on."""
    outputs = [*model.basic_RVs, *model.potentials, *model.deterministics]
    names: list[Any] = [[x.name for x in outputs], len(model.free_RVs), len(model.potentials)]
    outputs += [model.rvs_to_values[rv] for rv in model.basic_RVs]
    # Such a density is a Python function. The graph that it makes shows all that it depends on.
    opaque = [rv for rv in model.basic_RVs if has_opaque_density(model, rv)]
    outputs += [model.logp([rv]) for rv in opaque]
    if not model.check_bounds:
        names.append("no check of bounds")
    if has_opaque_function(outputs):
        names.append(uuid.uuid4().hex)  # like no other, so the model is compiled and fitted afresh
    for rv in model.free_RVs:
        transform, start = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
        names.append([type(transform).__name__, isinstance(start, Variable) or start])
        if transform is not None:
            outputs.append(transform.backward(model.rvs_to_values[rv], *rv.owner.inputs))
        if isinstance(start, Variable):
            outputs.append(start)
    containers: list[SharedVariable] = []
    return Fingerprint(digest(names, _describe(outputs, containers)), containers, bool(opaque))


def content(model: Model) -> str:
    """A digest of a model with its data and labels."""
    structure, containers, _ = fingerprint(model)
    values = [np.ma.filled(x.get_value(borrow=True)) for x in containers]
    return digest(structure, values, model.coords, model.named_vars_to_dims)


def _describe(
    outputs: Sequence[Variable], containers: list[SharedVariable], inputs: Sequence[Variable] = ()
) -> str:
    numbers = {x: i for i, x in enumerate(inputs)}
    parts: list[Any] = []

    def number(x: Variable) -> int:
        if x not in numbers:
            numbers[x] = len(numbers)
            if isinstance(x, SharedVariable) and not isinstance(x.type, RandomType):
                containers.append(x)
            data = x.data if isinstance(x, Constant) else None
            parts.append([type(x).__name__, str(x.type), data])
        return numbers[x]

    for node in toposort(outputs):
        parts.append([_op(node.op), [*map(number, node.inputs)], [*map(number, node.outputs)]])
    return digest([*map(number, outputs)], parts)


def _op(op: Any) -> Any:
    if isinstance(op, HasInnerGraph):
        inner = _describe(op.inner_outputs, [], op.inner_inputs)
        settings = [repr(getattr(op, x, None)) for x in ("info", "ar_order", "constant_term")]
        return [type(op).__name__, inner, settings]
    known = type(op).__module__.split(".")[0] in (*LIBRARIES, "abc")
    if known and isinstance(op, Op) and hasattr(op, "__props__"):
        props = [getattr(op, x) for x in op.__props__]
        return [type(op).__name__, [_op(x) if isinstance(x, Op) else str(x) for x in props]]
    try:
        return digest(op)
    except (pickle.PicklingError, TypeError, AttributeError):
        return uuid.uuid4().hex
