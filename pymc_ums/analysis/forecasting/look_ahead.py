"""Refuse a model whose last observations would see the next state, if there were one.

Leverage by hand is such a model. Its last return tells of the next state, which the graph does not
say, so the path's own law would give a wrong future.
"""

from collections.abc import Iterator

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.subtensor import Subtensor

from pymc_ums.analysis.fitted.generative import Generative
from pymc_ums.analysis.fitted.program import Program
from pymc_ums.analysis.fitted.timeline import LAGS
from pymc_ums.analysis.fitted.variables import unsupported
from pymc_ums.analysis.forecasting.lengthening import PICKING
from pymc_ums.analysis.forecasting.redrawing import parameters
from pymc_ums.distributions.returns import LeveragedReturnRV

REMEDY = (
    "Give the path one more state than there are observations, so that one law serves them all, "
    "or use ums.AssetReturn with rho"
)


def check_last_observations(generative: Generative, task: str) -> None:
    """They must have the law that they would have in a longer series."""
    factors = generative.observed | {x.name: x for x in generative.model.potentials}
    plain = {
        name: x
        for name, x in factors.items()
        if generative.follows_paths(x) and not isinstance(x.owner.op, LeveragedReturnRV)
    }
    cuts = [(name, *cut) for name, x in plain.items() for cut in _cuts(generative, x)]
    for name, start, stop, length in cuts:
        if stop == length and length - start <= LAGS < start:
            for other, *_ in (x for x in cuts if x[1:] == (0, start, length)):
                reason = f"it treats the last time apart, where a slice in '{other}' stops short"
                raise unsupported(task, name, f"{reason}. {REMEDY}")
    for name, rv in plain.items():
        if name in generative.observed and _leads_to_the_end(generative, rv):
            reason = "each of its elements sees the next state, but the last has none to see"
            raise unsupported(task, name, f"{reason}. {REMEDY}")


def _cuts(generative: Generative, factor: Variable) -> Iterator[tuple[int, int, int]]:
    """The start, the stop and the whole length of each stretch of time that a factor takes."""
    timeline = generative.timeline
    lengths = {x.length + k for x in timeline.paths for k in range(LAGS)}
    for node in toposort([factor], generative.random - {factor}):
        whole = node.inputs[0] if isinstance(node.op, (Subtensor, *PICKING)) else None
        if whole is None or not generative.follows_paths(whole):
            continue
        shape, program = timeline.shape(whole), Program([whole], node.outputs, timeline.known)
        for axis in (i for i, n in enumerate(shape) if n in lengths):
            times = np.unique(program(np.indices(shape)[axis])[0])
            if times.size and times.size == np.ptp(times) + 1:
                yield int(times[0]), int(times[-1]) + 1, shape[axis]


def _leads_to_the_end(generative: Generative, rv: Variable) -> bool:
    """Is each of the last states first seen by the observation before its own?"""
    timeline = generative.timeline
    try:
        graphs = [x.graph for x in parameters(rv, generative.random)]
    except (NotImplementedError, AttributeError):
        return False
    for path, axis in timeline.axes.items():
        length = timeline.shape(path)[axis]
        program = Program([path], graphs, timeline.known)
        if length <= 2 * LAGS or not program.used:
            continue
        reaches = []
        for back in range(1, 4):
            value = np.array(timeline.known(path))
            np.moveaxis(value, axis, 0)[-back] += 1
            with np.errstate(all="ignore"):
                pairs = zip(program(value), map(timeline.known, graphs), strict=True)
            changes = (~np.isclose(a, b, 0, 0, equal_nan=True) for a, b in pairs)
            reaches.append(max((_reach(x, length) for x in changes), default=0))
        if reaches == [2, 3, 4]:
            return True
    return False


def _reach(changed: np.ndarray, length: int) -> int:
    """How far from the end of time the first change lies."""
    places = zip(np.nonzero(np.atleast_1d(changed)), changed.shape, strict=False)
    return min((n - int(x.min()) for x, n in places if x.size and 0 <= n - length <= 1), default=0)
