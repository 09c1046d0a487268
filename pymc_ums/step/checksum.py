"""One number for a scalar path's model and data, by which `update` knows what was fitted.

A trace records its observations, but not its priors, nor regressors that are plain arrays.
"""

import zlib
from collections.abc import Collection

import numpy as np

from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.graphs.evaluation import Evaluator, without_draws
from pymc_ums.reading.scalar.model_target import ModelTarget

STATISTIC = "model_checksum"


def checksums(target: ModelTarget, idle: Collection[str]) -> Array:
    """Weighted sums of the log density's terms at a fixed point: up to each number of states.

    They are NaN for a panel. The ``idle`` shocks bear on nothing.
    """
    structure, model = target.structure, target.structure.model
    path, point = model.rvs_to_values[structure.path], dict(target.point)
    if len(target.shape) > 1:
        return np.full(target.marks.size + 1, np.nan)
    for name, x in point.items():
        if x.dtype.kind == "f" and name != path.name:
            pattern = np.cos(zlib.crc32(name.encode()) + np.arange(x.size)).reshape(x.shape)
            point[name] = np.asarray(x + 0.1 * pattern)
    seen = {structure.path, *structure.children}
    rest = [x for x in dict.fromkeys((*model.basic_RVs, *model.potentials)) if x not in seen]
    rest = [x for x in rest if x not in structure.leaves and x.name not in idle]
    priors = model.logp(vars=rest, sum=False) if rest else []
    value_of = Evaluator({x: point[x.name] for x in model.value_vars})
    with np.errstate(all="ignore"):
        first = sum(np.arcsinh(value_of(x)).sum() for x in without_draws(priors))
        conditional, times = target.evaluate(target.pack(point)), np.arange(target.marks.size)
        h = 0.1 * np.cos(times)
        by_state = conditional.log_likelihood(h) + conditional.prior.log_terms(h)
    # The arcsinh keeps a few huge terms from drowning the others.
    return np.cumsum(np.append(first, np.arcsinh(by_state) * (2 + np.sin(times))))
