"""Find the path in a log variance, and the shock that follows each of its states."""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorVariable, subtensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_ums.distributions.latent_ops import LatentAR1RV, over_time, steps

_MOVES = (
    *(DimShuffle, Reshape, subtensor.Subtensor, subtensor.AdvancedSubtensor),
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),  # PyTensor 2 only
)
_REMEDY = (
    "With rho, log_variance must be one LatentAR1, or elements of it, plus terms that are free "
    "of it. Put any scale into the path's sigma, or leave rho out."
)


def next_shocks(log_variance: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Give the standardised shock after the state in each element, and whether there is one.

    Both broadcast against `log_variance`. There is none after the last state or before a restart.
    """
    found = _summands(log_variance)
    if len(found) != 1:
        names = " and ".join(f"'{path.name}'" for path, _ in found)
        fault = f"adds up the paths {names}" if found else "has no LatentAR1 as a term"
        raise ValueError(f"log_variance {fault}. {_REMEDY}")
    [(path, route)] = found
    for outer, inner in zip(route, [path, *route], strict=False):
        others = list(outer.owner.inputs)
        others.remove(inner)
        if _uses(others, path):
            raise ValueError(f"log_variance uses the path '{path.name}' twice. {_REMEDY}")

    mu, phi, sigma, restart = over_time(path)
    x = path - mu
    linked = ~pt.broadcast_to(restart, path.shape)[..., 1:]
    shock = pt.switch(linked, (x[..., 1:] - steps(phi) * x[..., :-1]) / steps(sigma), 0.0)
    results = [_with_zero_at_the_end(part, path) for part in (shock, linked)]
    for outer, inner in zip(route, [path, *route], strict=False):
        if isinstance(outer.owner.op, _MOVES):
            results = [_move(outer, inner, part) for part in results]
    return results[0], results[1]


def _with_zero_at_the_end(part: TensorVariable, path: TensorVariable) -> TensorVariable:
    zero = pt.zeros_like(path[..., -1:], dtype=part.dtype)
    return pt.concatenate([part, zero], axis=-1)


def _move(outer: TensorVariable, inner: TensorVariable, part: TensorVariable) -> TensorVariable:
    """Pick from `part` the elements that `outer` picks from `inner`."""
    part = pt.broadcast_to(part, inner.shape)
    part = pt.specify_broadcastable(part, *np.flatnonzero(inner.type.broadcastable).tolist())
    return outer.owner.op(part, *outer.owner.inputs[1:])


def _summands(x: Variable) -> list[tuple[TensorVariable, list[TensorVariable]]]:
    """Each LatentAR1 that is a term of `x`, with the variables that lead from it up to `x`."""
    if x.owner is None:
        return []
    op, inputs = x.owner.op, x.owner.inputs
    if isinstance(op, LatentAR1RV):
        return [(x, [])]
    scalar = op.scalar_op if isinstance(op, Elemwise) else None
    is_copy = isinstance(scalar, ps.Identity | ps.Cast) and x.dtype.startswith("float")
    if is_copy or isinstance(scalar, ps.Sub) or isinstance(op, (ViewOp, SpecifyShape, *_MOVES)):
        inputs = inputs[:1]
    elif not isinstance(scalar, ps.Add):
        return []
    return [(path, [*route, x]) for term in inputs for path, route in _summands(term)]


def _uses(outputs: list[Variable], path: Variable) -> bool:
    """Does the path's value, and not just its shape, go straight into `outputs`?"""

    def expand(x: Variable) -> list[Variable]:
        stops = x.owner is None or isinstance(x.owner.op, Shape | Shape_i | RNGConsumerOp)
        return [] if stops else list(x.owner.inputs)

    return any(x is path for x in walk(outputs, expand))
