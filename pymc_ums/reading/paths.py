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
from pymc_ums.reading.spellings.chain import ChainRV
from pymc_ums.reading.spellings.recursions import law_name

PATH_OPS = (LatentAR1RV, AutoRegressiveRV, RandomWalkRV, ChainRV)
SUPPORTED_PATHS = (
    "ums.LatentAR1, pm.AR, pm.GaussianRandomWalk, a linear pm.EulerMaruyama, or a cumsum, a "
    "linear scan or a Python loop of pm.Normal variables"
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
    if isinstance(op, ChainRV):
        return _chain(*parameters[:5])
    level, restart, drift = 0.0, pt.zeros((), bool), 0.0
    if isinstance(op, LatentAR1RV):
        level, phi, sigma, restart = parameters
        first_mean, first_sd = 0.0, sigma / pt.sqrt((1 - phi) * (1 + phi))
    elif isinstance(op, AutoRegressiveRV):
        if op.ar_order != 1:
            raise _unsupported(rv, f"it is an AR({op.ar_order})", "Use one lag")
        rho, sigma, first = parameters[:3]
        phi, drift = rho[..., -1], rho[..., 0] if op.constant_term else 0.0
        first_mean, first_sd = _normal(rv, first, "init_dist", time_axis=-1)
    else:
        if op.ndim_supp > 1:
            raise _unsupported(
                rv, "its state is a vector", "For independent series, use pm.GaussianRandomWalk"
            )
        phi = 1.0
        drift, sigma = _normal(rv, parameters[1], "innovation_dist", time_axis=0)
        first_mean, first_sd = _normal(rv, parameters[0], "init_dist", time_axis=0)
    valid = (sigma > 0) & (first_sd > 0) & (first_sd < np.inf)
    first_sd = pt.where(valid, as_float(first_sd), np.nan)
    columns = map(as_float, (phi, sigma, drift, first_mean, first_sd, level))
    return PathGraph._make([*columns, restart, False])


def _chain(first_mean: Variable, first_sd: Variable, *steps: Variable) -> PathGraph:
    varying = not all(x.type.broadcastable[-1] for x in steps)
    if varying:  # the step into the first state is never taken, so any valid numbers will do
        first_mean, first_sd = first_mean[..., None], first_sd[..., None]
        phi, sigma, drift = (
            x if x.type.broadcastable[-1] else pt.concatenate([x[..., :1], x], x.ndim - 1)
            for x in steps
        )
        sigma = pt.where(sigma < 0, np.nan, sigma)
    else:
        phi, sigma, drift = (x[..., 0] for x in steps)
    valid = (first_sd > 0) & (first_sd < np.inf)
    first_sd = pt.where(valid if varying else valid & (sigma > 0), first_sd, np.nan)
    level, restart = as_float(0), pt.zeros((), bool)
    return PathGraph(phi, sigma, drift, first_mean, first_sd, level, restart, varying)


def _normal(path: Variable, rv: Variable, role: str, time_axis: int) -> list[Variable]:
    """The mean and sd of a normal law along the time axis, without that axis."""
    if rv.owner is None or type(rv.owner.op) is not NormalRV:
        raise _unsupported(path, f"its {role} is {law_name(rv)}", "Make it a pm.Normal.dist")
    parameters = [pt.atleast_1d(x) for x in rv.owner.op.dist_params(rv.owner)]
    if role != "init_dist" and not all(x.type.broadcastable[time_axis] for x in parameters):
        raise _unsupported(path, f"its {role} varies over time", "Write it as a cumsum of Normals")
    return [x[0] if time_axis == 0 else x[..., 0] for x in parameters]


def _unsupported(rv: Variable, reason: str, remedy: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"UnifiedMixtureStep cannot sample the path '{rv.name}': {reason}. {remedy}, or "
        "sample with pm.NUTS."
    )
