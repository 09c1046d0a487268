"""Find arrays whose shape is random. A reading lays out its terms once, so it cannot follow one."""

from collections.abc import Collection

from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ums.reading.graphs.questions import shaping_inputs, sources
from pymc_ums.reading.graphs.rewriting import in_order


def random_shape(model: Model, states: Collection[Variable]) -> tuple[Variable, str] | None:
    """A variable or Potential with a random shape that involves the ``states``, and the reason."""
    variables, free = set(model.basic_RVs), set(model.free_RVs)
    deciders: dict[Variable, set[Variable]] = {x: set() for x in variables}
    for factor in (*model.basic_RVs, *model.potentials):
        for x in in_order(factor.owner.inputs if factor in variables else [factor], deciders):
            if x in deciders:
                continue
            deciders[x] = set()
            if not _may_vary(x, deciders):
                continue
            own = sources(shaping_inputs(x.owner), variables) & free
            found = deciders[x] = own.union(*(deciders[part] for part in x.owner.inputs))
            if found and (found | sources([x], variables)).intersection(states):
                return factor, (
                    f"the shape of an array in it depends on '{min(y.name for y in found)}', as "
                    "that of x[mask] does on the mask. Keep the shape fixed, as in "
                    "pt.where(mask, x, 0)"
                )
    return None


def _may_vary(x: Variable, deciders: dict[Variable, set[Variable]]) -> bool:
    """False if its type fixes its shape, or an operand that it is broadcast to."""
    if x.owner is None or isinstance(x.owner.op, RNGConsumerOp):
        return False
    if None not in getattr(x.type, "shape", ()):
        return False
    return not isinstance(x.owner.op, Elemwise) or all(
        deciders[part] or part.type.broadcastable != x.type.broadcastable for part in x.owner.inputs
    )
