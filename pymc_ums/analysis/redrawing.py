"""Take an observed variable apart into its parameters, and draw from it at new ones."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from pymc_ums.analysis.variables import unsupported
from pymc_ums.reading.graphs import is_scalar

_MASKING = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),  # PyTensor 2 only
)


class Recipe(NamedTuple):
    """A law's parameters as graphs with no size of their own, and the law of given ones."""

    parameters: list[Variable]
    build: Callable[..., Variable]

    def draw(self, rng: np.random.Generator, values: Sequence[np.ndarray]) -> np.ndarray:
        """One draw for each element of ``values``, which have one shape."""
        with np.errstate(all="ignore"):
            law = self.build(*(pt.constant(np.array(x)) for x in values))
            return pm.draw(law, random_seed=rng, mode="FAST_COMPILE")


def recipe(rv: Variable, imputed: bool = False) -> Recipe:
    """With ``imputed``, undo PyMC's selection of the elements that were observed."""
    op = rv.owner.op
    if isinstance(op, PartialObservedRV):
        return recipe(rv.owner.inputs[0])
    parameters = list(op.dist_params(rv.owner))
    if isinstance(op, CensoredRV):
        inner = recipe(parameters[0])
        return Recipe(
            [*inner.parameters, *map(_unsized, parameters[1:])],
            lambda *values: pt.clip(inner.build(*values[:-2]), *values[-2:]),
        )
    if imputed:
        if not all(
            is_scalar(x) or (x.owner and isinstance(x.owner.op, _MASKING)) for x in parameters
        ):
            raise unsupported("forecast", rv, "its imputation is not known. Use NaN in pm.Data")
        parameters = [x.squeeze() if is_scalar(x) else x.owner.inputs[0] for x in parameters]
    build = partial(_rebuild, op) if isinstance(op, RandomVariable) else op.rv_op
    return Recipe([_unsized(x) for x in parameters], build)


def _rebuild(op: RandomVariable, *parameters: Variable) -> Variable:
    return op.make_node(pytensor.shared(np.random.default_rng(0)), None, *parameters).outputs[1]


def _unsized(x: Variable) -> Variable:
    while x.owner and isinstance(x.owner.op, Alloc):
        x = x.owner.inputs[0]
    return x
