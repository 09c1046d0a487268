"""One number for a scalar path's model and data, by which `update` knows what was fitted.

A trace records its observations, but not its priors, nor regressors that are plain arrays.
"""

import zlib
from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.blocks import Point
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.graphs.staging import Snapshot, shared_data
from pymc_ums.reading.linear.linearity import Kind, Linearity
from pymc_ums.reading.lowering.scalar import ScalarTarget

STATISTIC = "model_checksum"


class Checksum:
    """Weighted sums of the log density's terms at a fixed point: up to each number of states.

    They are NaN for a panel, and where one point would not show a bound or a penalty on the path.
    """

    def __init__(self, target: ScalarTarget, idle: Collection[str]) -> None:
        """The ``idle`` shocks bear on nothing."""
        self._target, block = target, target.structure
        seen = {block.path, *block.children}
        self._priors = [
            y for x, y in block.logp.terms.items() if x not in seen and x.name not in idle
        ]
        self._data, self._known = Snapshot([]), dict[bytes, float]()

    def __call__(self) -> Array:
        """With the target's present data."""
        target, structure = self._target, self._target.structure
        is_walled = any(getattr(x.maker, "walled", False) for x in target.parts)
        if (
            len(target.shape) > 1
            or is_walled
            or {*structure.children} & {*structure.model.potentials}
        ):
            return np.full(target.marks.size + 1, np.nan)
        point, times = dict(target.point), np.arange(target.marks.size)
        for name, x in point.items():
            if x.dtype.kind == "f" and name != target.path_value.name:
                pattern = np.cos(zlib.crc32(name.encode()) + np.arange(x.size)).reshape(x.shape)
                point[name] = np.asarray(x + 0.1 * pattern)
        with np.errstate(all="ignore"):
            conditional, h = target.evaluate(values := target.pack(point)), 0.1 * np.cos(times)
            by_state = conditional.log_likelihood(h) + conditional.prior.log_terms(h)
            if self._data.changed() or values.tobytes() not in self._known:
                self._data = Snapshot(shared_data(self._priors))
                self._known = {values.tobytes(): self._of_priors(point)}
        # The arcsinh keeps a few huge terms from drowning the others.
        by_state = np.arcsinh(by_state) * (2 + np.sin(times))
        return np.cumsum(np.append(self._known[values.tobytes()], by_state))

    def _of_priors(self, point: Point) -> float:
        inputs = self._target.structure.model.value_vars
        value_of = Evaluator({x: point[x.name] for x in inputs})
        total = sum(np.arcsinh(value_of(x)).sum() for x in self._priors)
        return float(total + _of_graphs(self._priors, inputs, value_of))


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
