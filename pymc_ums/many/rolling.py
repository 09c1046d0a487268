"""Refit on window after window, and score the forecasts against what followed."""

import os
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy.special import logsumexp

from pymc_ums.analysis.draws import Draws, Seed, Trace, check_count, check_quantiles
from pymc_ums.analysis.filtering import PathFilter
from pymc_ums.analysis.forecasts import forecast
from pymc_ums.analysis.future import Future
from pymc_ums.analysis.grid.placement import Transitions
from pymc_ums.analysis.labels import storable
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.target import Conditional
from pymc_ums.many import inputs, sampling
from pymc_ums.many.batches import Batch
from pymc_ums.many.building import ModelFunction, build
from pymc_ums.many.fingerprints import content
from pymc_ums.many.opaque import all_ops, is_library
from pymc_ums.many.storage import ENGINE

TASK = "score a rolling forecast"


def rolling_forecast(
    model_function: ModelFunction,
    data: Any,
    *,
    window: int,
    steps: int = 1,
    stride: int = 1,
    expanding: bool = False,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    score_draws: int | None = 200,
    client: Any = None,
    cores: int | None = None,
    folder: str | os.PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> xr.Dataset:
    """Fit each window of a series, forecast from its end, and score the forecast.

    Parameters
    ----------
    model_function : callable
        From some rows of ``data`` to a new ``pm.Model`` with one path and a state for each row.
        Regressors go in ``pm.Data``; the forecast takes their actual later values.
    data : array, Series or DataFrame
        With time along the first axis, oldest first. A polars Series is passed on as an array.
    window : int
        The number of rows in each fit, or in the first if ``expanding``.
    steps : int
        How far each forecast looks. The last window leaves this many rows after it.
    stride : int
        The number of rows from one window's end to the next.
    expanding : bool
        Start every window at the first row.
    quantiles : sequence of float
        Those of the forecast to report.
    score_draws : int or None
        How many posterior draws a log score averages over, or None for all. Each costs one run of
        the filter for each step.
    client, cores, folder, random_seed, progressbar, **sample_kwargs
        As in `fit_many`. The folder holds each window's forecast, and not its trace.

    Returns
    -------
    xarray.Dataset
        ``origin`` is the label or position of a window's last row. Each observed variable has its
        quantiles over (origin, step, quantile), and ``<name>_observed`` what happened.
        ``log_score`` is the log predictive density of that step's observations given the window
        alone, and NaN if they are missing. A window that failed has NaN, and its ``error``.
    """
    for name, value in {"window": window, "steps": steps, "stride": stride}.items():
        check_count(name, value)
    if score_draws is not None:
        check_count("score_draws", score_draws)
    sampling.check_options(rolling_forecast, sample_kwargs)
    data = data.collect() if inputs.is_polars(data, "LazyFrame") else data
    _check_order(data)
    labelled = isinstance(data, pd.Series | pd.DataFrame)
    data = data if labelled or inputs.is_polars(data, "DataFrame") else np.asanyarray(data)
    if not data.shape or len(data) < window + steps:
        raise ValueError(f"data must have at least window + steps = {window + steps} rows.")
    rows = data.iloc if labelled else data
    ends = range(window, len(data) - steps + 1, stride)
    task = _Task(model_function, steps, check_quantiles(quantiles), score_draws, sample_kwargs)
    done, errors = Batch(task, task.identify, task.load).run(
        {end - 1: rows[0 if expanding else end - window : end + steps] for end in ends},
        client=client,
        cores=cores,
        folder=folder,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    if not done:
        raise ValueError(f"Every window failed. The first, with {next(iter(errors.values()))}")
    origins = np.array(ends) - 1
    result = xr.concat(list(done.values()), pd.Index(list(done), name="origin"))
    result = result.reindex(origin=origins)
    result["error"] = "origin", np.array([errors.get(int(x), "") for x in origins])
    return result.assign_coords(origin=storable(data.index[origins])) if labelled else result


def _check_order(data: Any) -> None:
    if (dates := inputs.time_column(data)) is None or not inputs.count_falls(dates)[0]:
        return
    i = int(np.argmax(dates[1:] < dates[:-1]))
    message = (
        f"The dates of data are not in rising order: {dates[i + 1]} follows {dates[i]} at position "
        f"{i + 1}. Windows move down the rows, so sort them, oldest first."
    )
    if inputs.newest_first(dates):
        raise ValueError(message)
    warnings.warn(message, stacklevel=3)  # The clocks may have gone back.


@dataclass
class _Task:
    """What to do with a window that has the rows to be forecast at its end."""

    model_function: ModelFunction
    steps: int
    quantiles: Array
    score_draws: int | None
    options: dict[str, Any]

    def _models(self, rows: Any) -> list[Any]:
        parts = slice(-self.steps), slice(None)
        past, whole = (build(self.model_function, inputs.rows(rows, x)) for x in parts)
        if past.free_RVs and past.free_RVs[0] in whole.free_RVs:
            raise ValueError(
                "The model function returned one model twice. Make a new one each time."
            )
        return [past, whole]

    def identify(self, rows: Any) -> Any:
        models = self._models(rows)
        settings = [self.steps, self.quantiles, self.score_draws, self.options]
        return [[*map(content, models)], *settings, *_bearing_on_forecasts(models[0])]

    def load(self, file: Path, rows: Any) -> xr.Dataset:
        return xr.load_dataset(file, engine=ENGINE)

    def __call__(self, rows: Any, seed: int) -> xr.Dataset:
        models = self._models(rows)
        fitted, whole = map(Variables, models)
        for variables, n in ((fitted, len(rows) - self.steps), (whole, len(rows))):
            path = variables.paths[-1]
            if len(variables.paths) > 1 or variables.shapes[path.name] != (n,):
                raise unsupported(TASK, path, "the model must have one path, with a state a row")
        short, long = (PathFilter(x, x.structures[0]) for x in (fitted, whole))
        sampling_seed, forecast_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
        idata = sampling.sample(models[0], sampling_seed, self.options, keep_path=True)
        scores = _log_scores(short, long, idata, self.score_draws)

        observed = [whole.series(x.rv) for x in long.observed]
        draws = forecast(
            idata,
            self.steps,
            model=models[0],
            random_seed=forecast_seed,
            data=_later_values(fitted, whole, self.steps),
            var_names=[series.name for series in observed],
            progressbar=False,
        ).reset_coords(drop=True)  # Only some windows may have dates for their steps.
        result = draws.quantile(self.quantiles, ("chain", "draw"), method="inverted_cdf")
        result = result.astype(float).transpose("step", "quantile", ...)
        for series in observed:
            if draws[series.name].dims[2:] != ("step",):
                raise unsupported(TASK, series.name, "it must have one observation in each row")
            result[f"{series.name}_observed"] = "step", series.data[-self.steps :]
        return result.assign(log_score=("step", scores))


def _bearing_on_forecasts(model: Model) -> list[Any]:
    """What a forecast depends on, but not the posterior."""
    parents = set(ancestors([x for rv in model.basic_RVs for x in rv.owner.inputs]))
    fixed = [rv.name for rv in model.observed_RVs if rv in parents and not rv.ndim]
    # A user's function for draws makes no graph, so nothing shows that it is still the same.
    is_opaque = any(
        isinstance(op, RandomVariable) and not is_library(op)
        for op in all_ops(model.observed_RVs, model.free_RVs)
    )
    return [*fixed, uuid.uuid4().hex] if is_opaque else fixed


def _later_values(fitted: Variables, whole: Variables, steps: int) -> dict[str, np.ndarray]:
    """The new part of each container that grows with the rows, but for the observations."""
    future, later = Future(fitted, steps, {}), {}
    structure = fitted.structures[0]
    used = [x for rv in (structure.path, *structure.children) for x in rv.owner.inputs]
    for name in future.lacking([x for x in used if x not in fitted.model.free_RVs]):
        old, new = future.past(fitted.model[name]), future.past(whole.model[name])
        if old.shape != new.shape:
            kept = zip(old.shape, new.shape, strict=True)
            later[name] = new[tuple(slice(a if a != b else 0, None) for a, b in kept)]
    return later


def _log_scores(short: PathFilter, long: PathFilter, idata: Trace, count: int | None) -> Array:
    """For each later state, the log density of its observations given the fitted ones alone."""
    n, total = short.target.marks.size, long.target.marks.size
    chosen = Draws(idata, count, progressbar=False)
    terms = np.full((chosen.size, total - n), np.nan)
    for i, draw in enumerate(chosen.each(long.variables.parameter_shapes, "")):
        model = long.evaluate(long.pack(long.unconstrain(draw)))
        if i == 0:
            _check_same_past(
                short, short.evaluate(short.pack(short.unconstrain(draw))), long, model
            )
        for t in range(n, total):
            grid = long.solve(_only(model, total, n, t), "likelihood", draw)
            if any(t in seen.states for seen in grid.seen):
                terms[i, t - n] = grid.terms[t]
    return logsumexp(terms, axis=0) - np.log(chosen.size)


def _only(model: Conditional, total: int, n: int, t: int) -> Conditional:
    """The model with no observations after its first ``n`` states, but for those of state t."""
    terms = []
    for term in model.terms:
        states = np.arange(total) if term.index is None else term.index
        hidden = (states >= n) & (states != t)
        if term.inactive is not None:
            hidden[term.inactive] = True
        terms.append(term._replace(inactive=np.flatnonzero(hidden)))
    return model._replace(terms=terms)


def _check_same_past(short: PathFilter, a: Conditional, long: PathFilter, b: Conditional) -> None:
    n, h = short.target.marks.size, np.random.default_rng(0).standard_normal(long.target.shape)
    with np.errstate(all="ignore"):
        before = [a.log_likelihood(h[:n]), *Transitions.of(a.prior)]
        after = [b.log_likelihood(h), *Transitions.of(b.prior)]
    if not np.allclose(before, np.array(after)[:, :n], rtol=1e-9, atol=1e-12, equal_nan=True):
        raise unsupported(
            TASK,
            short.path,
            "later rows change the model of earlier ones, as y - y.mean() does. Do such steps "
            "outside the model function",
        )
