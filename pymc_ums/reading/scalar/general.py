"""Read any law and link from PyMC's own logp, where each of its terms sees one state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_ums.core.likelihood.general import General
from pymc_ums.core.numerics.jit import Column
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.bounds import conditions as conditions
from pymc_ums.reading.graphs.bounds import wall, walls
from pymc_ums.reading.graphs.evaluation import Evaluator, has_draws, without_draws
from pymc_ums.reading.graphs.loops import ElementwiseFunction
from pymc_ums.reading.graphs.questions import as_float
from pymc_ums.reading.graphs.staging import Snapshot, shared_data
from pymc_ums.reading.graphs.summands import summands
from pymc_ums.reading.scalar.rows import RowFunction, RowReader, Rows


class Density:
    """An array of terms of the log density. It makes their form, and compiles it on first use."""

    def __init__(self, rows: Rows, reader: RowReader) -> None:
        self.rows = RowFunction(rows, reader)
        self.y = pytensor.shared(np.zeros(rows.states.shape))  # see `AnyLaw`
        self.compile_kwargs: dict[str, Any] | None = None
        self.walled = False
        self._functions: dict[tuple[int, ...], ElementwiseFunction] = {}

    def of(self, columns: Sequence[Column], size: int) -> General:
        """As `Form.of`."""
        arrays = [np.asarray(x) for x in columns]
        rows, ndims = self.rows, (2, *(x.ndim for x in arrays))
        if ndims not in self._functions:
            self._functions[ndims] = ElementwiseFunction(
                [rows.graph], [rows.eta, *rows.inputs], list(ndims), self.compile_kwargs
            )
        return General(self._functions[ndims], arrays, self.walled)


class Factor:
    """A variable or Potential that depends on the path, as a few `Density` that add up to it.

    An observed variable's first has a term for each observation. Of a variable that is
    ``integrated_out``, all that is left is that its parameters must be valid.
    """

    def __init__(self, model: Model, path: Variable, variable: Variable, integrated_out: bool):
        self._reader, self._data = RowReader(model, path), None
        if integrated_out:
            arrays = [x for x in walls(model, variable) if self._reader.sees(x)]
        elif variable in model.observed_RVs:
            logp, self._data = _observed_logp(model, variable)
            arrays = without_draws([logp])
        else:
            arrays = without_draws(model.logp(vars=[variable], sum=False))
        if has_draws(arrays):
            raise UnsupportedModelError(
                "its law depends on a random variable that is not part of the model, such as a "
                "minibatch or a .dist(). Name that variable in the model"
            )
        self._inputs = shared_data(arrays)
        if variable in model.potentials:
            arrays = summands(arrays[0], self._reader.sees)
        self._arrays = [pt.atleast_1d(x) for x in arrays]
        self._read: Snapshot | None = None
        self.densities: list[Density] = []

    def read(self, point: Mapping[str, np.ndarray]) -> bool:
        """Read the data, unless they are those of last time. Are the `densities` new objects?"""
        if self._read is not None and not self._read.changed():
            return False
        value_of = self._reader.evaluator(point)
        found = [self._reader.read(x, value_of) for x in self._arrays if np.size(value_of(x))]
        unreached = [leaf for rows in found for leaf in rows.unreached]
        found += [self._reader.read(wall(x.flatten()[i]), value_of) for x, i in unreached]
        kept = len(found) == len(self.densities) and all(
            density.rows.update(rows) for density, rows in zip(self.densities, found, strict=True)
        )
        if not kept:
            self.densities = [Density(rows, self._reader) for rows in found]
        for position, (density, rows) in enumerate(zip(self.densities, found, strict=True)):
            density.y.set_value(self._shown(value_of, rows.states.shape, first=position == 0))
        self._read = Snapshot(self._inputs)
        return not kept

    def _shown(self, value_of: Evaluator, shape: tuple[int, ...], first: bool) -> np.ndarray:
        if self._data is None or not first:
            return np.zeros(shape)
        y = np.atleast_1d(value_of(self._data))
        return y if y.shape == shape else np.zeros(shape)


def law_and_data(model: Model, rv: Variable) -> tuple[Variable, Variable]:
    """An observed variable's law in terms of value variables, and its data with NaN if missing."""
    y = as_float(model.rvs_to_values[rv])
    if isinstance(rv.owner.op, PartialObservedRV):
        law, missing = rv.owner.inputs[:2]
        y = pt.full(missing.shape, np.nan, dtype="float64")[~missing].set(y)
    else:
        law = rv.owner.op.make_node(*rv.owner.inputs).outputs[rv.index]
    (law,) = model.replace_rvs_by_values([law])
    return law, y


def _observed_logp(model: Model, rv: Variable) -> tuple[Variable, Variable]:
    """The logp with 0 for a missing value, and the data."""
    law, y = law_and_data(model, rv)
    if isinstance(rv.owner.op, PartialObservedRV):
        logp = pm.logp(law, _filled(y).astype(law.dtype), warn_rvs=False)
    else:
        (logp,), value = model.logp(vars=[rv], sum=False), model.rvs_to_values[rv]
        if value.dtype.startswith("float") and shared_data([value]):
            logp = graph_replace(logp, {value: _filled(value)}, strict=False)
    if logp.ndim > y.ndim:
        return logp, y
    gaps, support = pt.isnan(y), tuple(range(logp.ndim, y.ndim))
    if support:  # an observation is a vector
        if isinstance(rv.owner.op, PartialObservedRV):
            raise UnsupportedModelError(
                "only part of one of its vectors is missing. Leave out the whole vector"
            )
        return logp, pt.zeros(logp.shape)
    return pt.where(gaps, 0.0, logp), y


def _filled(y: Variable) -> Variable:
    """With another observation for each NaN, which could else reach a predictor, as in y - h."""
    flat = pt.concatenate([y.ravel(), pt.ones(1, y.dtype)])
    other = flat[pt.argmin(pt.isnan(flat))]
    return pt.where(pt.isnan(y), other, y)
