"""Write results as netCDF, and read traces back as they were."""

import os
import uuid
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pymc_ums.analysis.labels import storable, zone_of

ENGINE = "h5netcdf"
_RELABELLED = "relabelled"  # an attribute of coordinates whose own labels netCDF cannot hold


def save(result: Any, file: Path) -> None:
    """Write under another name and rename, so that the file is whole or absent."""
    partial_file = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        _map_groups(result, _with_plain_labels).to_netcdf(str(partial_file), engine=ENGINE)
        with partial_file.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial_file.replace(file)
    except (OSError, TypeError, ValueError) as error:
        warnings.warn(f"Cannot write {file}, so its result is only returned: {error}", stacklevel=4)
    finally:
        partial_file.unlink(missing_ok=True)


def load_trace(file: Path, coords: Callable[[], Mapping[str, Any]]) -> Any:
    """Read a trace into memory. ``coords`` gives the labels that its file could not hold."""
    with xr.open_datatree(file, engine=ENGINE) as tree:
        tree.load()

    def relabel(group: xr.Dataset) -> xr.Dataset:
        dims = [dim for dim in group.indexes if _RELABELLED in group[dim].attrs]
        return group.assign_coords(
            {dim: pd.Index(list(coords()[str(dim)]), tupleize_cols=False) for dim in dims}
        )

    import arviz as az  # here, as it takes seconds

    if az.__version__.startswith("0."):
        tree = az.InferenceData(**{name: x.to_dataset() for name, x in tree.children.items()})
    return _map_groups(tree, relabel)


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
    """A new trace with each group changed. Other results stay as they are."""
    if isinstance(result, xr.DataTree):
        groups = {node.path: change(node.to_dataset(inherit=False)) for node in result.subtree}
        return xr.DataTree.from_dict(groups)
    if hasattr(result, "groups"):
        groups = {name: change(result[name]) for name in result.groups()}
        return type(result)(attrs=result.attrs, **groups)
    return result
