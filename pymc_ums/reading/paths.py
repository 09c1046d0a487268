"""Read the law of a latent path."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.families.base import Tensor
from pymc_ums.reading.graphs import as_float

PATH_OPS = (LatentAR1RV, AutoRegressiveRV, RandomWalkRV)
SUPPORTED_PATHS = (
    "ums.LatentAR1, pm.AR of order 1 with a normal init_dist, or pm.GaussianRandomWalk"
)


class PathGraph(NamedTuple):
    """`pymc_ums.core.gaussian.ar1.AR1` as graphs. Invalid parameters make ``first_sd`` NaN."""

    phi: Tensor  # the first five have batch axes only
    sigma: Tensor
    drift: Tensor
    first_mean: Tensor
    first_sd: Tensor
    level: Tensor  # these two broadcast against the path
    restart: Tensor
    varying: bool = False  # if so, the first five too broadcast against the path


def read_path(rv: Variable) -> PathGraph:
    """The law of ``rv``, whose Op is one of `PATH_OPS`."""
    op = rv.owner.op
    parameters = op.dist_params(rv.owner)
    level, restart, drift = 0.0, pt.zeros((), bool), 0.0
    if isinstance(op, LatentAR1RV):
        level, phi, sigma, restart = parameters
        first_mean, first_sd = 0.0, sigma / pt.sqrt((1 - phi) * (1 + phi))
    elif isinstance(op, AutoRegressiveRV):
        if op.ar_order != 1:
            raise _unsupported(rv, f"it is an AR({op.ar_order})")
        rho, sigma, first = parameters[:3]
        phi, drift = rho[..., -1], rho[..., 0] if op.constant_term else 0.0
        first_mean, first_sd = _normal(rv, first, "init_dist", time_axis=-1)
    else:
        phi = 1.0
        first_mean, first_sd = _normal(rv, parameters[0], "init_dist", time_axis=0)
        drift, sigma = _normal(rv, parameters[1], "innovation_dist", time_axis=0)
    valid = (sigma > 0) & (first_sd > 0) & (first_sd < np.inf)
    first_sd = pt.where(valid, as_float(first_sd), np.nan)
    columns = map(as_float, (phi, sigma, drift, first_mean, first_sd, level))
    return PathGraph._make([*columns, restart, False])


def _normal(path: Variable, rv: Variable, role: str, time_axis: int) -> list[Variable]:
    """The mean and sd of a normal law along the time axis, without that axis."""
    if rv.owner is None or type(rv.owner.op) is not NormalRV:
        raise _unsupported(path, f"its {role} is not a pm.Normal.dist")
    parameters = [pt.atleast_1d(x) for x in rv.owner.op.dist_params(rv.owner)]
    if role != "init_dist" and not all(x.type.broadcastable[time_axis] for x in parameters):
        raise _unsupported(path, f"its {role} varies over time")
    return [x[0] if time_axis == 0 else x[..., 0] for x in parameters]


def _unsupported(rv: Variable, reason: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"UnifiedMixtureStep cannot sample the path '{rv.name}': {reason}. Use {SUPPORTED_PATHS}, "
        "or sample with pm.NUTS."
    )
