"""One number for a scalar path's model and data, by which `update` knows what was fitted.

A trace records its observations, but not its priors, nor regressors that are plain arrays.
"""

import zlib
from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.graphs.evaluation import Evaluator, without_draws
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.scalar.model_target import ModelTarget
from pymc_ums.reading.vector.linearity import Kind, Linearity

STATISTIC = "model_checksum"


def checksums(target: ModelTarget, idle: Collection[str]) -> Array:
    """Weighted sums of the log density's terms at a fixed point: up to each number of states.

    They are NaN for a panel, and where one point would not show a bound or a penalty on the path.
    The ``idle`` shocks bear on nothing.
    """
    structure, model = target.structure, target.structure.model
    path, point = model.rvs_to_values[structure.path], dict(target.point)
    is_walled = any(x.density and x.density.walled for x in target.graphs.observed)
    if len(target.shape) > 1 or is_walled or {*structure.children} & {*model.potentials}:
        return np.full(target.marks.size + 1, np.nan)
    for name, x in point.items():
        if x.dtype.kind == "f" and name != path.name:
            pattern = np.cos(zlib.crc32(name.encode()) + np.arange(x.size)).reshape(x.shape)
            point[name] = np.asarray(x + 0.1 * pattern)
    seen = {structure.path, *structure.children}
    rest = [x for x in dict.fromkeys((*model.basic_RVs, *model.potentials)) if x not in seen]
    rest = [x for x in rest if x not in structure.leaves and x.name not in idle]
    priors = without_draws(model.logp(vars=rest, sum=False)) if rest else []
    value_of = Evaluator({x: point[x.name] for x in model.value_vars})
    with np.errstate(all="ignore"):
        first = sum(np.arcsinh(value_of(x)).sum() for x in priors)
        first += _of_graphs(priors, model.value_vars, value_of)
        conditional, times = target.evaluate(target.pack(point)), np.arange(target.marks.size)
        h = 0.1 * np.cos(times)
        by_state = conditional.log_likelihood(h) + conditional.prior.log_terms(h)
    # The arcsinh keeps a few huge terms from drowning the others.
    return np.cumsum(np.append(first, np.arcsinh(by_state) * (2 + np.sin(times))))


def _of_graphs(
    graphs: Sequence[Variable], inputs: Sequence[Variable], value_of: Evaluator
) -> float:
    """A hash of their operations and numbers: the point moves with a prior, and misses bounds."""
    kind, numbers, total = Linearity([], inputs, {}).kind, dict[Variable, int](), 0
    fixed = {x for x in in_order(graphs) if kind(x) == Kind.FIXED}
    for x in in_order(graphs, fixed):
        if x in fixed:
            text = np.asarray(value_of(x)).tobytes()
        else:
            parts = (x.owner.op, *map(numbers.get, x.owner.inputs)) if x.owner else (x.name,)
            text = " ".join(map(str, parts)).encode()
        numbers[x], total = len(numbers), zlib.crc32(text, total)
    return total / 2**24
