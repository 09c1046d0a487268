"""Take a variable of independent elements apart into its parameters, and draw at new ones."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.random.type import RandomType

from pymc_ums.analysis.fitted.program import Known, Program
from pymc_ums.analysis.fitted.variables import unsupported
from pymc_ums.analysis.forecasting.lengthening import PICKING


class Parameter(NamedTuple):
    """Of a law, or of a component of it."""

    graph: Variable
    core: int  # how many of its last axes lie behind those that it shares with the law's batch


def parameters(rv: Variable, variables: Collection[Variable], core: int = 0) -> Iterator[Parameter]:
    """All of them, down through mixtures and censoring. ``variables`` are the model's."""
    op, node = rv.owner.op, rv.owner
    base = op.base_rv_op if isinstance(op, TruncatedRV) else op
    if base.ndims_params is None:
        raise NotImplementedError("its law has no signature")
    pairs = list(zip(base.dist_params(node), base.ndims_params, strict=False))
    for x, ndim in pairs + [(x, 0) for x in node.inputs[-2:] if base is not op]:
        if x not in variables and x.owner and isinstance(x.owner.op, RNGConsumerOp):
            yield from parameters(x, variables, core + ndim - x.owner.op.ndim_supp)
        else:
            yield Parameter(x, core + ndim)


def before_imputation(rv: Variable, name: str, shape: tuple[int, ...]) -> Variable:
    """The variable that the user declared, from the part of it that was observed."""
    op = rv.owner.op
    if isinstance(op, PartialObservedRV):
        return rv.owner.inputs[0]
    whole = []
    for x, ndim in zip(op.dist_params(rv.owner), op.ndims_params, strict=True):
        if all(x.type.broadcastable[: x.ndim - ndim]):
            whole.append(x[(0,) * (x.ndim - ndim)])
        elif x.owner and isinstance(x.owner.op, PICKING):
            whole.append(x.owner.inputs[0])
        else:
            raise unsupported("forecast", name, "its imputation is not known. Use NaN in pm.Data")
    size = pt.constant(np.array(shape[: len(shape) - op.ndim_supp], "int64"))
    return op.make_node(rv.owner.inputs[0], size, *whole).outputs[1]


class Redrawer:
    """Draws ``extra`` more elements of ``rv``, which has ``shape``, along ``axis``."""

    def __init__(
        self,
        rv: Variable,
        shape: tuple[int, ...],
        axis: int,
        extra: int,
        graphs: Sequence[Variable],
        times: Sequence[int | None],
        known: Known,
    ) -> None:
        """``graphs`` are its `parameters`, and ``times`` their axes of time, if they have one."""
        self._op, self._axis, self._extra, self._times = rv.owner.op, axis, extra, times
        self._length = shape[axis]
        self._size = (*shape[:axis], extra, *shape[axis + 1 :])[: rv.ndim - self._op.ndim_supp]
        self._program = None
        if not (isinstance(self._op, RandomVariable) and list(graphs) == rv.owner.inputs[2:]):
            inner = ancestors([rv], graphs)
            self._generators = [x for x in inner if isinstance(x.type, RandomType) and not x.owner]
            copy = rv.owner.clone().outputs[rv.index]  # whose value is not known
            self._program = Program([*graphs, *self._generators], [copy], known)

    def __call__(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        """From the parameters' values, with their future."""
        if self._program is None:
            return self._op.rng_fn(rng, *self._at(values, np.arange(self._extra)), self._size)
        # A symbolic law has the fitted shape built in, so its future is repeated to fill that.
        parts = []
        for start in range(0, self._extra, self._length):
            places = (start + np.arange(self._length)) % self._extra
            parts += self._program(*self._at(values, places), *rng.spawn(len(self._generators)))
        return np.concatenate(parts, self._axis).take(np.arange(self._extra), self._axis)

    def _at(self, values: Sequence[np.ndarray], places: np.ndarray) -> list[np.ndarray]:
        return [
            x if axis is None else x.take(places - self._extra, axis)
            for x, axis in zip(values, self._times, strict=True)
        ]
