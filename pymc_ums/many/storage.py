"""Write results as netCDF, and read traces back as they were."""

import os
import uuid
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ums.analysis.fitted.labels import storable, zone_of

ENGINE = "h5netcdf"
_RELABELLED = "relabelled"  # an attribute of coordinates whose own labels netCDF cannot hold
_CHECKSUM = "crc32"  # an attribute of arrays of numbers, in which HDF5 itself notices no damage


def save(result: Any, file: Path) -> None:
    """Write under another name and rename, so that the file is whole or absent."""
    partial_file = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        plain = _map_groups(result, lambda group: _with_checksums(_with_plain_labels(group)))
        plain.to_netcdf(str(partial_file), engine=ENGINE)
        with partial_file.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial_file.replace(file)
    except (OSError, TypeError, ValueError) as error:
        warnings.warn(f"Cannot write {file}, so its result is only returned: {error}", stacklevel=4)
    finally:
        partial_file.unlink(missing_ok=True)


def load_dataset(file: Path) -> xr.Dataset:
    """Read a result that is no trace into memory."""
    return _checked(xr.load_dataset(file, engine=ENGINE))


def load_trace(file: Path, coords: Callable[[], Mapping[str, Any]]) -> Any:
    """Read a trace into memory. ``coords`` gives the labels that its file could not hold."""
    with xr.open_datatree(file, engine=ENGINE) as tree:
        tree.load()

    def relabel(group: xr.Dataset) -> xr.Dataset:
        dims = [dim for dim in group.indexes if _RELABELLED in group[dim].attrs]
        return _checked(group).assign_coords(
            {dim: pd.Index(list(coords()[str(dim)]), tupleize_cols=False) for dim in dims}
        )

    import arviz as az  # here, as it takes seconds

    if az.__version__.startswith("0."):
        tree = az.InferenceData(**{name: x.to_dataset() for name, x in tree.children.items()})
    return _map_groups(tree, relabel)


def _checksum(x: xr.Variable) -> int:
    values = x.to_numpy()
    values = (values.astype("M8[ms]") if values.dtype.kind == "M" else values).astype(float)
    return zlib.crc32(np.where(np.isnan(values), np.nan, values).tobytes())


def _with_checksums(group: xr.Dataset) -> xr.Dataset:
    group = group.copy()
    for x in group.variables.values():
        if isinstance(x.dtype, np.dtype) and x.dtype.kind in "biufM":
            x.attrs[_CHECKSUM] = _checksum(x)
    return group


def _checked(group: xr.Dataset) -> xr.Dataset:
    for name, x in group.variables.items():
        if _CHECKSUM in x.attrs and x.attrs.pop(_CHECKSUM) != _checksum(x):
            raise ValueError(f"the values of '{name}' are not those that were written")
    return group


def _with_plain_labels(group: xr.Dataset) -> xr.Dataset:
    for dim in group.dims:
        index = group.indexes.get(dim)
        if index is None or (index.inferred_type == "string" and index.dtype != "category"):
            continue
        if index.dtype.kind not in "biufmM" or getattr(index, "tz", None) is not None:
            labels = dim, storable(index), {_RELABELLED: 1} | zone_of(index)
            group = group.drop_vars(group.xindexes.get_all_coords(dim)).assign_coords({dim: labels})
    return group


def _map_groups(result: Any, change: Callable[[xr.Dataset], xr.Dataset]) -> Any:
    """A new trace or Dataset with each group changed. Other results stay as they are."""
    if isinstance(result, xr.Dataset):
        return change(result)
    if isinstance(result, xr.DataTree):
        groups = {node.path: change(node.to_dataset(inherit=False)) for node in result.subtree}
        return xr.DataTree.from_dict(groups)
    if hasattr(result, "groups"):
        groups = {name: change(result[name]) for name in result.groups()}
        return type(result)(attrs=result.attrs, **groups)
    return result
