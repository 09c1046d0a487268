"""Read the law of a latent path."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_ums.distributions.latent_ops import LatentAR1RV, VaryingLatentAR1RV
from pymc_ums.families.base import Tensor
from pymc_ums.reading.graphs.questions import as_float
from pymc_ums.reading.spellings.chain import ChainRV
from pymc_ums.reading.spellings.vector_chain import VectorChainRV

PATH_OPS = (LatentAR1RV, AutoRegressiveRV, RandomWalkRV, ChainRV, VectorChainRV)
SUPPORTED_PATHS = (
    "ums.LatentAR1, pm.AR, pm.GaussianRandomWalk, pm.MvGaussianRandomWalk, a linear "
    "pm.EulerMaruyama, or a cumsum, a linear scan or a Python loop of pm.Normal variables"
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


def read_path(rv: Variable) -> PathGraph | None:
    """The law of ``rv``, if it is a path with one lag, a scalar state and normal shocks."""
    if not isinstance(op := rv.owner.op, PATH_OPS) or op.ndim_supp > 1:
        return None
    parameters = op.dist_params(rv.owner)
    if isinstance(op, ChainRV):
        return _chain(*parameters[:5])
    if isinstance(op, LatentAR1RV):
        return _stationary(parameters, varying=isinstance(op, VaryingLatentAR1RV))
    if isinstance(op, AutoRegressiveRV):
        rho, sigma, first = parameters[:3]
        by_series = sigma.ndim < rv.ndim and rho.ndim <= rv.ndim  # as pm.AR means their axes
        if op.ar_order != 1 or not by_series or not (start := _normal(rv, first)):
            return None
        phi, drift = rho[..., -1], rho[..., 0] if op.constant_term else 0.0
        steps = (as_float(x)[..., None] for x in (phi, sigma, drift))
        return _chain(start[0][..., 0], start[1][..., 0], *steps)
    start, step = (_normal(rv, x) for x in parameters[:2])
    if not (start and step):
        return None
    drift, sigma = (pt.moveaxis(x, 0, -1) for x in step)
    return _chain(start[0][0], start[1][0], as_float(1)[None], sigma, drift)


def _stationary(parameters: list[Variable], varying: bool) -> PathGraph:
    (level, phi, sigma), restart, zero = map(as_float, parameters[:3]), parameters[3], as_float(0)
    first_sd = sigma / pt.sqrt((1 - phi) * (1 + phi))
    valid = (sigma > 0) & (first_sd > 0) & (first_sd < np.inf)
    # Only a fresh state reads first_sd. At other times the drift carries the NaN.
    drift = pt.where(valid, zero, np.nan) if varying else zero
    first_sd = pt.where(valid, first_sd, np.nan)
    return PathGraph(phi, sigma, drift, zero, first_sd, level, restart, varying)


def _chain(first_mean: Variable, first_sd: Variable, *steps: Variable) -> PathGraph:
    """From the parameters of a `ChainRV`."""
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


def _normal(path: Variable, rv: Variable) -> list[Variable]:
    """The mean and sd of a normal law, with all of its axes. Another law has none."""
    if rv.owner is None or type(rv.owner.op) is not NormalRV:
        return []
    return [as_float(pt.atleast_Nd(x, n=rv.ndim)) for x in rv.owner.op.dist_params(rv.owner)]
