"""Fit one model to many series."""

import os
import warnings
from collections.abc import Hashable, Iterable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_ums.analysis.fitted.draws import Seed, Trace
from pymc_ums.many import inputs, sampling
from pymc_ums.many.batches import Batch, Results
from pymc_ums.many.building import ModelFunction, build
from pymc_ums.many.fingerprints import content
from pymc_ums.many.storage import load_trace
from pymc_ums.reading.dates import as_dates


def fit_many(
    model_function: ModelFunction,
    series: Mapping[Hashable, Any] | pd.DataFrame | Iterable[Any],
    *,
    client: Any = None,
    cores: int | None = None,
    folder: str | os.PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Results:
    """Fit the same model to each of many series, separately.

    Parameters
    ----------
    model_function : callable
        From one series to a new ``pm.Model``. A worker compiles once for all series whose models
        differ only in their observations and their ``pm.Data``.
    series : dict, DataFrame, groupby or list
        The series by name, by column, by group or by position, from pandas or polars. Each goes
        to ``model_function`` as it is. If ``pm.Data`` then refuses its missing values, those at
        either end are dropped, and the others are left out of the likelihood.
    client : dask.distributed.Client, optional
        Where to run. By default, in local processes.
    cores : int, optional
        How many local processes. By default one for each core; with 1, this process does the work.
    folder : path, optional
        Where this process writes each trace as netCDF when it arrives. A series whose model,
        data, options and seed have a file there is read and not fitted.
    random_seed : int or numpy.random.Generator, optional
        Each series' seed comes from this and its key, wherever it runs.
    progressbar : bool
        Show progress if the work takes more than a moment.
    **sample_kwargs
        For ``pm.sample``, such as ``draws`` and ``tune``. By default there are 2 chains, no
        convergence checks, and ``var_names`` leaves out the paths that can be drawn anew, and
        their Deterministics.

    Returns
    -------
    named tuple
        ``results`` maps keys to traces. ``errors`` maps the keys that failed to their message
        and traceback, and a warning gives their number. After Ctrl-C, ``results`` has the fits that
        had finished, and ``errors`` the others.
    """
    sampling.check_options(fit_many, sample_kwargs)
    each = inputs.by_key(series)
    if falling := [key for key, x in each.items() if inputs.newest_first(inputs.time_column(x))]:
        warnings.warn(
            f"The dates of {len(falling)} series, first {falling[0]!r}, are in falling order, but "
            "a path runs forwards in time. Sort them, oldest first.",
            stacklevel=2,
        )
    parts = (partial(x, model_function, sample_kwargs) for x in (_fit, _identify, _load))
    batch = Batch(*parts)
    return batch.run(
        each,
        client=client,
        cores=cores,
        folder=folder,
        random_seed=random_seed,
        progressbar=progressbar,
    )


def _fit(model_function: ModelFunction, options: dict[str, Any], data: Any, seed: int) -> Trace:
    return sampling.sample(build(model_function, data, trim=True), seed, options, keep_path=False)


def _identify(model_function: ModelFunction, options: dict[str, Any], data: Any) -> list[Any]:
    model = build(model_function, data, trim=True)
    # A stored fit along falling dates may never have had its time axis checked.
    falling = [dim for dim, x in model.coords.items() if inputs.newest_first(as_dates(x))]
    return [content(model), options, *falling]


def _load(model_function: ModelFunction, options: dict[str, Any], file: Path, data: Any) -> Trace:
    given = (options.get("idata_kwargs") or {}).get("coords") or {}
    return load_trace(file, cache(lambda: build(model_function, data, trim=True).coords | given))
