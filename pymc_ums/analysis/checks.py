"""Pointwise results of the filter: predictive and leave-one-out likelihoods, and residuals."""

from collections.abc import Iterator
from dataclasses import fields, replace

import arviz as az
import numpy as np
import xarray as xr
from pymc import Model

from pymc_ums.analysis.draws import Draws, Seed, Trace, group
from pymc_ums.analysis.filtering import PathFilter
from pymc_ums.analysis.grid.passes import BLOCK, log_sums
from pymc_ums.analysis.grid.solver import Grid, Seen
from pymc_ums.analysis.variables import Series, Variables, unsupported
from pymc_ums.core.numerics.jit import Array
from pymc_ums.families import Law

_LARGEST_EXPONENT = 700.0


def predictive_log_likelihood(
    idata: Trace,
    *,
    model: Model | None = None,
    path: str | None = None,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Give log p(y_t | y_1, ..., y_{t-1}, parameters), with the path integrated out.

    The sum over time is the log-likelihood of the parameters. The data are the model's current
    ones, so after ``pm.set_data`` this scores new observations under an old posterior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The posterior of the parameters. It need not hold the path.
    model : pymc.Model, optional
        By default, the model in context.
    path : str, optional
        Which path, if the model has several.
    draws : int, optional
        Use this many draws, evenly spaced, and rounded up to an equal number from each chain.
    progressbar : bool
        Show progress if the work takes more than a moment.

    Returns
    -------
    xarray.DataArray
        With dimensions (chain, draw, time), and those of a batch before time. Time is the
        path's: a term is the joint density of all observations of one state, and 0 if it has none.
    """
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    path_filter = PathFilter(variables, variables.structure(path))
    terms = np.zeros((chosen.size, path_filter.target.marks.size))
    for row, (_, grid) in zip(terms, path_filter.run(chosen, "likelihood"), strict=True):
        for seen in grid.seen:
            row[seen.states] = grid.terms[seen.states]
    shaped = terms.reshape(chosen.size, *path_filter.target.shape)
    return chosen.label(shaped, *path_filter.axes()).rename("predictive_log_likelihood")


def pit_residuals(
    idata: Trace,
    *,
    model: Model | None = None,
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Give P(Y_t <= y_t | y_1, ..., y_{t-1}, parameters): independent uniforms if the model holds.

    For a count, or a rounded or censored duration, the residual lies at random between
    P(Y_t < y_t) and P(Y_t <= y_t). Each observation uses one random number for all draws, so the
    mean over draws is a residual too. Observations of one state condition on those before them.

    Parameters
    ----------
    idata, model, draws, progressbar
        As in `predictive_log_likelihood`.
    random_seed : int or numpy.random.Generator, optional
        For the randomised residuals.

    Returns
    -------
    xarray.Dataset
        For each observed variable on a path, its dimensions after (chain, draw). A missing
        observation has NaN.
    """
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    rng, out = np.random.default_rng(random_seed), {}
    for structure in variables.structures:
        path_filter = PathFilter(variables, structure)
        results = _blanks(path_filter, chosen)
        uniforms = [rng.random(result.shape[1:]) for result in results]
        for i, (values, grid) in enumerate(path_filter.run(chosen, "prediction")):
            laws = path_filter.target.laws(values)
            for k, seen, state in _pieces(path_filter, grid, grid.before_each):
                below, up_to = _expected_cdf(laws[k], seen, state)
                residual = below + uniforms[k][seen.positions] * (up_to - below)
                results[k][i, seen.positions] = np.clip(residual, 0.0, 1.0)
        for series, result in _as_declared(path_filter, results, "compute residuals"):
            out[series.name] = chosen.label(result, *variables.axes(series.name, result.ndim - 1))
    return xr.Dataset(out)


def loo_log_likelihood(
    idata: Trace, *, model: Model | None = None, draws: int | None = None, progressbar: bool = True
) -> Trace:
    """Give a trace for ``az.loo`` and ``az.compare``, with the path integrated out.

    Its ``log_likelihood`` group holds log p(y_t | all other observations, parameters). Importance
    sampling then has only the parameters to reweight, which one observation barely moves.

    Parameters
    ----------
    idata, model, draws, progressbar
        As in `predictive_log_likelihood`. The model must hold the data that were fitted.

    Returns
    -------
    InferenceData or DataTree
        A new trace with the chosen draws of ``posterior``, ``observed_data``, and
        ``log_likelihood`` for each observed variable on a path. A variable with missing values
        has one dimension there, labelled by the flat positions of those that were observed.
    """
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    variables.check_fitted(idata)
    left_out = {rv for x in variables.structures for rv in x.children} & set(variables.fixed)
    for rv in variables.model.basic_RVs:
        for parent in variables.structures[0].parents(rv) & left_out:
            reason = f"it enters the law of '{rv.name}'. Give it there as pm.Data, to hold it fixed"
            raise unsupported("leave observations out", parent, reason)
    out = {}
    for structure in variables.structures:
        path_filter = PathFilter(variables, structure)
        results = _blanks(path_filter, chosen)
        for i, (_, grid) in enumerate(path_filter.run(chosen, "leave-one-out")):
            for k, seen, state in _pieces(path_filter, grid, grid.without_each):
                results[k][i, seen.positions] = log_sums(seen.first, state + seen.fit)
        for series, result in _as_declared(path_filter, results, "leave observations out"):
            axes = variables.axes(series.name, series.data.ndim)
            if (missing := np.isnan(series.data)).any():
                dim = f"{series.name}_position"
                result, axes = result[:, ~missing], ([dim], {dim: np.flatnonzero(~missing)})
            out[series.name] = chosen.label(_untied(result), *axes)
    groups = {"posterior": chosen.posterior, "log_likelihood": xr.Dataset(out)}
    if (observed := group(idata, "observed_data")) is not None:
        groups["observed_data"] = observed
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _untied(draws: Array) -> Array:
    """ArviZ 1 fails on equal tails, as where no parameter varies. Part them in the 12th digit."""
    tied = np.sum(draws == draws.min(axis=0), axis=0) > 1
    nudges = np.linspace(0, 1e-11, len(draws)).reshape(-1, *[1] * (draws.ndim - 1))
    return draws + tied * nudges * np.maximum(np.abs(draws), 1)


def _blanks(path_filter: PathFilter, chosen: Draws) -> list[Array]:
    return [np.full((chosen.size, index.size), np.nan) for index in path_filter.target.indices]


def _pieces(
    path_filter: PathFilter, grid: Grid, laws: list[Array]
) -> Iterator[tuple[int, Seen, Array]]:
    """Each term that has observations, with the position of its variable and its states' laws."""
    owners = [k for k, observed in enumerate(path_filter.observed) for _ in observed.pieces]
    return (x for x in zip(owners, grid.seen, laws, strict=True) if x[1].positions.size)


def _expected_cdf(law: Law, seen: Seen, state: Array) -> tuple[Array, Array]:
    """The mean of `Law.cdf` under the log masses ``state``."""
    numbers = {x.name: getattr(law, x.name) for x in fields(law)}
    picked = {
        name: x.item() if x.size == 1 else np.broadcast_to(x, law.y.shape).ravel()[seen.owner]
        for name, x in numbers.items()
        if x is not None
    }
    law = replace(law, **picked)
    with np.errstate(all="ignore"):
        bounds = law.cdf(seen.eta)
        if np.isnan(bounds[0]).any():  # 0 times an overflow, at a node far out in a vague prior
            bounds = law.cdf(np.clip(seen.eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    mass = np.exp(state).reshape(-1, BLOCK).T
    below, up_to = (np.add.reduceat((mass * x).sum(0), seen.first[:-1] // BLOCK) for x in bounds)
    return below, up_to


def _as_declared(
    path_filter: PathFilter, results: list[Array], task: str
) -> Iterator[tuple[Series, Array]]:
    """Each variable's results in the shape of its data."""
    for observed, result in zip(path_filter.observed, results, strict=True):
        series = path_filter.variables.series(observed.rv)
        whole = result
        if result.shape[1] != series.data.size:
            whole = np.full((len(result), series.data.size), np.nan)
            whole[:, series.places] = result
        if np.isnan(whole[:, ~np.isnan(series.data).ravel()]).any():
            raise unsupported(task, series.name, "its law gave NaN. Check its parameters' draws")
        yield series, whole.reshape(-1, *series.data.shape)
