"""Integrate out the missing elements of normal vectors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_ums.reading.graphs.questions import sources

PARTLY_MISSING = (
    "only part of one of its vectors is missing, which can be integrated out for a pm.MvNormal "
    "alone. Leave out the whole vector"
)


def is_gap_in_a_normal(model: Model, rv: Variable) -> bool:
    """Is it the imputed part of a ``pm.MvNormal``, on which nothing depends?"""
    if not isinstance(rv.owner.op, PartialObservedRV):
        return False
    laws = [x for other in model.basic_RVs for x in other.owner.inputs]
    used = sources([*laws, *model.potentials], set(model.basic_RVs))
    return isinstance(rv.owner.inputs[0].owner.op, MvNormalRV) and rv not in used


def without_gaps(law: Variable, gaps: np.ndarray) -> Variable | None:
    """A law whose density, with 0 in the ``gaps``, is the marginal one of the other elements."""
    if not isinstance(law.owner.op, MvNormalRV):
        return None
    (mean, covariance), seen = law.owner.op.dist_params(law.owner), (~gaps).astype(float)
    unit = gaps[..., None] * np.eye(gaps.shape[-1]) / (2 * np.pi)  # whose density at 0 is 1
    kept = pt.constant(seen[..., :, None] * seen[..., None, :])
    return pm.MvNormal.dist(mean * seen, covariance * kept + unit)
