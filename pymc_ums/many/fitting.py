"""Fit one model to many series."""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from pymc_ums.analysis.draws import Seed, Trace
from pymc_ums.many import sampling
from pymc_ums.many.batches import Batch, Results, load_trace
from pymc_ums.many.fingerprints import content
from pymc_ums.many.sampling import ModelFunction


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
    series : dict, DataFrame or list
        The series by name, by column, or by position. Each goes to ``model_function`` as it is.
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
        convergence checks, and ``var_names`` leaves out the path and its Deterministics.

    Returns
    -------
    named tuple
        ``results`` maps keys to traces. ``errors`` maps the keys that failed to their message
        and traceback, and a warning gives their number.
    """
    sampling.check_options(sample_kwargs)
    if isinstance(series, pd.DataFrame) and series.columns.has_duplicates:
        raise ValueError("series has two columns of one name. Give each its own.")
    named = isinstance(series, Mapping | pd.DataFrame)
    inputs = dict(series.items() if named else enumerate(series))  # type: ignore[union-attr]
    batch = Batch(
        partial(_fit, model_function, sample_kwargs),
        lambda data: [content(sampling.build(model_function, data)), sample_kwargs],
        load_trace,
    )
    return batch.run(
        inputs,
        client=client,
        cores=cores,
        folder=folder,
        random_seed=random_seed,
        progressbar=progressbar,
    )


def _fit(model_function: ModelFunction, options: dict[str, Any], data: Any, seed: int) -> Trace:
    return sampling.sample(sampling.build(model_function, data), seed, options, keep_path=False)
