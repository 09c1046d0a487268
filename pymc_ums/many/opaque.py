"""Find the parts of a model that are Python code, of which its graph shows nothing."""

import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

LIBRARIES = ("pytensor", "pymc", "pymc_ums")


def has_opaque_density(model: Model, rv: Variable) -> bool:
    """Does a user's code go into the logp of ``rv``, at any depth of its distribution?"""
    transform = model.rvs_to_transforms.get(rv)
    transforms = [transform, *getattr(transform, "transform_list", ())] if transform else []
    others = [x for x in model.basic_RVs if x is not rv]
    return not all(map(is_library, transforms)) or any(
        _is_distribution(op) and (not is_library(op) or hasattr(op, "sde_fn"))
        for op in all_ops([rv], others)
    )


def has_opaque_function(outputs: Sequence[Variable]) -> bool:
    """Is some step of the computation a user's code, which may read anything when it runs?"""
    return any(
        isinstance(op, FromFunctionOp)
        or not (is_library(op) or _is_distribution(op) or isinstance(op, HasInnerGraph))
        or (not _is_distribution(op) and any(map(_prints_in_part, _props(op))))
        for op in all_ops(outputs)
    )


def all_ops(outputs: Sequence[Variable], blockers: Collection[Variable] = ()) -> Iterator[Op]:
    """The Ops behind ``outputs``, with those in inner graphs and those that others wrap."""
    for node in toposort(outputs, blockers=blockers):
        yield from _unwrap(node.op)


def _unwrap(op: Op) -> Iterator[Op]:
    yield op
    if isinstance(op, HasInnerGraph):
        yield from all_ops(op.inner_outputs)
    for part in (*_props(op), getattr(op, "base_rv_op", None)):
        if isinstance(part, Op):
            yield from _unwrap(part)


def _props(op: Op) -> list[Any]:
    return [getattr(op, name) for name in getattr(op, "__props__", ())]


def _prints_in_part(prop: Any) -> bool:
    return not isinstance(prop, Op) and (isinstance(prop, np.ndarray) or " at 0x" in str(prop))


def _is_distribution(op: Op) -> bool:
    return isinstance(op, RandomVariable | MeasurableOp)


def is_library(x: Any) -> bool:
    """A class that PyMC makes for a ``CustomDist`` cannot be found under its name."""
    kind = type(x)
    found: Any = sys.modules.get(kind.__module__)
    for name in kind.__qualname__.split("."):
        found = getattr(found, name, None)
    return kind.__module__.split(".")[0] in LIBRARIES and found is kind
