"""Draw future states and observations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_ums.analysis.draws import Draw, Draws, Seed, Trace, check_count
from pymc_ums.analysis.filtering import PathFilter
from pymc_ums.analysis.future import FIXED_LENGTH, Continuation, Future
from pymc_ums.analysis.grid.marginals import draw_filtered
from pymc_ums.analysis.labels import later_dates
from pymc_ums.analysis.redrawing import Recipe, recipe
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.graphs import as_float, sources
from pymc_ums.reading.structure import Structure


class _Output(NamedTuple):
    """An observed variable, or with no recipe a Deterministic."""

    graphs: list[Variable]
    recipe: Recipe | None = None
    shape: tuple[int, ...] | None = None


def forecast(
    idata: Trace,
    steps: int,
    *,
    model: Model | None = None,
    random_seed: Seed = None,
    data: Mapping[str, Any] | None = None,
    var_names: Sequence[str] | None = None,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the next ``steps`` states and observations, once for each posterior draw.

    A draw continues from its own last state. If the trace does not hold the path, that state is
    drawn from the filter, given the model's current data.

    Parameters
    ----------
    idata, model, draws, progressbar
        As in `predictive_log_likelihood`.
    steps : int
        How far to look ahead.
    random_seed : int or numpy.random.Generator, optional
        For all the draws.
    data : dict, optional
        The future values, and only those, of each ``pm.Data`` that varies over time: regressors,
        exposures, restarts. An index into the path counts from the start of the fitted path.
        The model is not changed. A ``restart`` that is a plain array marks no future step.
    var_names : list of str, optional
        Paths, observed variables on them, and Deterministics of them. By default, the first two.

    Returns
    -------
    xarray.Dataset
        Keyed by the model's names, with dimensions (chain, draw, step), and those of a batch
        before step. Observations that are not one to a step have ``<name>_step`` in its place.
        If the model's dates have a plain frequency, the coordinate ``time`` continues them.

    Raises
    ------
    ValueError
        If future values are lacking. The message names them.
    """
    check_count("steps", steps)
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    rng, future = np.random.default_rng(random_seed), Future(variables, steps, data or {})
    names, outputs = _select(variables, var_names)
    structures = [Structure(variables.model, rv) for rv in variables.paths]
    walkers = [_Walker(future, structure) for structure in structures]
    graphs = [x for walker in walkers for x in walker.graphs]
    graphs += [x for output in outputs.values() for x in output.graphs]
    if lacking := future.lacking(graphs):
        example = ", ".join(f"'{name}': ..." for name in lacking)
        raise ValueError(
            f"The forecast needs future values of {lacking}. Give {steps} steps of each as "
            f"data={{{example}}}."
        )
    parts = {name: Continuation(future, name, output.graphs) for name, output in outputs.items()}
    first = next(chosen.each(variables.parameter_shapes, ""))
    for walker in walkers:
        walker.check(first)
    for name, part in parts.items():
        part.check(first)
        if part.axis is None:
            raise unsupported("forecast", name, f"it has no future elements. {FIXED_LENGTH}")

    lasts = [_last_states(rng, variables, x, idata, chosen) for x in structures]
    found: dict[str, list[Any]] = {name: [] for name in (*(x.name for x in walkers), *parts)}
    for i, draw in enumerate(chosen.each(variables.parameter_shapes, "Forecasting")):
        for walker, last in zip(walkers, lasts, strict=True):
            draw[walker.name] = walker.walk(rng, draw, last[i])
            found[walker.name].append(draw[walker.name][..., -steps:].copy())
        for name, part in parts.items():
            found[name].append(part(draw))

    result = {}
    for name in names:
        if name in parts:
            axis = parts[name].axis or -1
            values = _finish(rng, name, outputs[name], axis, found[name])
        else:
            axis, values = -1, np.array(found[name])
        in_step = values.shape[axis] == steps and (
            name not in parts or _follows_steps(variables, parts[name], first, steps)
        )
        dim, ndim = "step" if in_step else f"{name}_step", values.ndim - 1
        dims, coords = variables.axes(name, ndim, {ndim + axis: dim})
        coords[dim] = np.arange(1, values.shape[axis] + 1)
        result[name] = chosen.label(values, dims, coords)
    return _with_dates(xr.Dataset(result), variables, steps)


def _with_dates(result: xr.Dataset, variables: Variables, steps: int) -> xr.Dataset:
    """Add the steps' dates, if the paths in the result agree on them."""
    paths = [rv for rv in variables.paths if rv.name in result] or variables.paths
    axes = [variables.dates(rv) for rv in paths]
    found = [None if x is None else later_dates(x.dates, steps) for x in axes]
    first = found[0]
    if "step" not in result.dims or first is None or not all(map(first.equals, found)):
        return result
    taken = "time" in result.variables or "time" in result.dims
    return result.assign_coords({"step_time" if taken else "time": first})


class _Walker:
    """Continues one path."""

    def __init__(self, future: Future, structure: Structure) -> None:
        self.name, self._future, law = structure.path.name, future, structure.law
        variables = future.variables
        for other in structure.parents(structure.path) & set(variables.paths):
            raise unsupported("forecast", self.name, f"its law depends on the path '{other.name}'")
        restart = law.restart
        while restart.owner and isinstance(restart.owner.op, CheckAndRaise):
            restart = restart.owner.inputs[0]  # the check that it has the fitted length
        if not sources([restart], {*future.containers.values(), *variables.model.basic_RVs}):
            restart = as_float(0)
        self.graphs = [law.level, restart]
        self._parts = [Continuation(future, self.name, [x]) for x in self.graphs]
        self._coefficients = variables.function(
            variables.parameters, [law.phi, law.sigma, law.drift, law.first_sd]
        )
        self._last_level = variables.function(variables.parameters, [law.level])
        self._shape = variables.shapes[self.name]

    def check(self, draw: Draw) -> None:
        blank = draw | self._blanks()
        for part in self._parts:
            part.check(draw)
            if part(blank)[0].shape[-1:] not in (
                (),
                (1,) if part.axis is None else (self._future.steps,),
            ):
                reason = f"its mean or its restarts end with the data. {FIXED_LENGTH}"
                raise unsupported("forecast", self.name, reason)

    def _blanks(self) -> Draw:
        return _blank_paths(self._future.variables, self._future.steps)

    def walk(self, rng: np.random.Generator, draw: Draw, last: Array) -> Array:
        """The path with its future, and with NaN before its last fitted state."""
        steps, (*batch, n) = self._future.steps, self._shape
        values = [draw[rv.name].astype(rv.dtype) for rv in self._future.variables.parameters]
        with np.errstate(all="ignore"):
            phi, sigma, drift, first_sd = self._coefficients(*values)
        if not np.isfinite(phi + drift + first_sd + last).all():
            raise ValueError(f"A draw is out of range for '{self.name}'. Give the fitted model.")
        blank = draw | self._blanks()
        level, restart = (np.broadcast_to(x(blank)[0], (*batch, steps)) for x in self._parts)
        if not np.isfinite(level).all():
            raise ValueError(f"The future mean of '{self.name}' is not finite. Check `data`.")
        gain = np.where(restart, 0.0, phi[..., None])
        shocks = np.where(restart, first_sd[..., None], sigma[..., None])
        shocks = drift[..., None] + shocks * rng.standard_normal(level.shape)
        path = blank[self.name]
        path[..., n - 1] = last
        x = last - np.broadcast_to(self._last_level(*values)[0], self._shape)[..., -1]
        for k in range(steps):
            x = path[..., n + k] = gain[..., k] * x + shocks[..., k]
        path[..., n:] += level
        return path


def _blank_paths(variables: Variables, steps: int) -> Draw:
    shapes = {rv.name: variables.shapes[rv.name] for rv in variables.paths}
    return {name: np.full((*x[:-1], x[-1] + steps), np.nan) for name, x in shapes.items()}


def _follows_steps(variables: Variables, part: Continuation, draw: Draw, steps: int) -> bool:
    """Does new element k see the states of step k? Blank out later steps, and see what is lost."""
    for k in range(steps + 1):
        paths = _blank_paths(variables, steps)
        for path in paths.values():
            path[..., : path.shape[-1] - steps + k] = 0.0
        lost = np.any([np.isnan(x) for x in part(draw | paths)], axis=0)
        by_element = np.moveaxis(lost, part.axis or -1, 0).reshape(steps, -1).any(axis=1)
        if not np.array_equal(by_element, np.arange(steps) >= k):
            return False
    return True


def _select(
    variables: Variables, var_names: Sequence[str] | None
) -> tuple[list[str], dict[str, _Output]]:
    model, paths = variables.model, [rv.name for rv in variables.paths]
    children = {rv for structure in variables.structures for rv in structure.children}
    observed = {}
    for rv in model.observed_RVs:
        if rv in children:
            series = variables.series(rv)
            observed[series.name] = rv, series
    derived = {
        x.name: x
        for x in model.deterministics
        if x.name not in observed and sources([x], set(model.basic_RVs)) & set(variables.paths)
    }
    names = [*paths, *observed] if var_names is None else var_names
    names, outputs = [names] if isinstance(names, str) else list(names), {}
    for name in names:
        if name in observed:
            rv, series = observed[name]
            parts = recipe(rv, imputed=name != rv.name)
            outputs[name] = _Output(parts.parameters, parts, series.data.shape)
        elif name in derived:
            outputs[name] = _Output([derived[name]])
        elif name not in paths:
            raise ValueError(
                f"var_names has '{name}'. Choose from {[*paths, *observed, *derived]}."
            )
    return names, outputs


def _last_states(
    rng: np.random.Generator, variables: Variables, structure: Structure, idata: Trace, draws: Draws
) -> Array:
    name, shape = structure.path.name, variables.shapes[structure.path.name]
    if name not in draws.posterior:
        ends = np.arange(1, np.prod(shape[:-1], dtype=int) + 1) * shape[-1] - 1
        grids = PathFilter(variables, structure).run(draws, "likelihood")
        return np.reshape([draw_filtered(rng, x, ends) for _, x in grids], (-1, *shape[:-1]))
    stored = draws.posterior[name]
    try:
        if stored.shape[2:] != shape:
            raise ValueError(f"'{name}' has shape {stored.shape[2:]} in idata, and {shape} here.")
        variables.check_data(idata)
    except ValueError as error:
        raise ValueError(
            f"{error} Future values go in `data`, not in pm.set_data. To forecast from newer "
            f"observations with this posterior, drop '{name}' from it."
        ) from None
    return stored[..., -1].to_numpy().reshape(-1, *shape[:-1])


def _finish(
    rng: np.random.Generator, name: str, output: _Output, axis: int, found: list[list[Array]]
) -> np.ndarray:
    """Stack the draws of each graph, and draw the observations that they describe."""
    values = [np.array(part) for part in zip(*found, strict=True)]
    if any(np.isnan(x).any() for x in values):
        raise unsupported(
            "forecast",
            name,
            "its future is NaN. Check `data`: an index must point beyond the fitted path",
        )
    if output.recipe is None or output.shape is None:
        return values[0]
    shape = list(output.shape)
    shape[axis] = values[0].shape[axis]
    padding = tuple(range(1, 1 + len(shape) - (values[0].ndim - 1)))
    sized = [np.broadcast_to(np.expand_dims(x, padding), (len(x), *shape)) for x in values]
    return output.recipe.draw(rng, sized)
