"""Compare a model's data with those of a trace, and label the arrays of the longer one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.analysis.fitted.draws import Trace, group
from pymc_ums.reading.graphs.staging import DataFunction

Data = dict[str, dict[str, np.ndarray]]
"""By a trace's group, and then by variable."""


def data_of(model: Model) -> Data:
    """As ``pm.sample`` records them."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    inputs = {x.name: x for x in model.data_vars if not _is_observed(x, observed)}
    return {
        kind: dict(zip(graphs, DataFunction([], list(graphs.values()))(), strict=True))
        for kind, graphs in (("observed_data", observed), ("constant_data", inputs))
        if graphs
    }


def check(idata: Trace, data: Data) -> None:
    """Raise unless the model's data begin with all that the trace records."""
    for kind, name, old, new in _pairs(idata, data):
        if old.ndim != new.ndim or any(a > b for a, b in zip(old.shape, new.shape, strict=True)):
            raise ValueError(
                f"'{name}' has shape {new.shape} in the model and {old.shape} in idata.{kind}. "
                "Give the model all the earlier data, and the new ones after them."
            )
        kept = new[tuple(map(slice, old.shape))]
        if len(differing := np.argwhere((kept != old) & ~(np.isnan(kept) & np.isnan(old)))):
            at = tuple(differing[0])
            raise ValueError(
                f"The earlier data differ: '{name}' at position {', '.join(map(str, at))} is "
                f"{kept[at]:.10g} in the model and {old[at]:.10g} in idata.{kind}. Keep them as "
                "they were fitted, and do not scale them anew. Or fit the model afresh."
            )


def labelled(model: Model, arrays: dict[str, np.ndarray], leading: dict[str, Any]) -> xr.Dataset:
    """With the dimensions and coordinates that PyMC would give, after the ``leading`` ones."""
    variables, coords = {}, dict(leading)
    for name, x in arrays.items():
        x = x if leading else np.atleast_1d(x)
        shape = x.shape[len(leading) :]
        given = model.named_vars_to_dims.get(name) or (None,) * len(shape)
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
        for dim, length in zip(dims, shape, strict=True):
            labels = model.coords.get(dim)
            coords[dim] = np.arange(length) if labels is None else pd.Index(labels, name=dim)
        variables[name] = [*leading, *dims], x
    return xr.Dataset(variables, coords)


def _is_observed(x: Variable, observed: dict[str, Variable]) -> bool:
    return any(x is y or (y.owner and y.owner.inputs == [x]) for y in observed.values())


def _pairs(idata: Trace, data: Data) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    for kind, arrays in data.items():
        recorded = group(idata, kind) or xr.Dataset()
        for name in (x for x in arrays if x in recorded):
            old, new = (np.atleast_1d(np.asarray(x[name], float)) for x in (recorded, arrays))
            yield kind, name, old, new
