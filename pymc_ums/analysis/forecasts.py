"""Draw future states and observations."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.analysis.draws import Draw, Seed, Trace, check_count
from pymc_ums.analysis.future import Future
from pymc_ums.analysis.generative import Generative
from pymc_ums.analysis.labels import later_dates
from pymc_ums.analysis.longer_model import TASK, Extension, LongerModel
from pymc_ums.analysis.program import Program
from pymc_ums.analysis.states import States
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.reading.dates import Dates, as_dates
from pymc_ums.reading.graphs import sources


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

    The model is lengthened, and each draw continues from its own fitted states. If the trace does
    not hold a path, it is drawn anew, given the parameters and the model's current data.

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
        exposures, gaps, restarts. An index into a path counts from the start of the fitted path.
        The model is not changed. A ``restart`` that is a plain array marks no future step.
    var_names : list of str, optional
        Paths or their shocks, observed variables on them, and Deterministics of them. By default
        the paths and the observed variables. A path that is a sum of shocks is known by its first
        Deterministic, or else by the shocks.

    Returns
    -------
    xarray.Dataset
        Keyed by the model's names. Each has (chain, draw) and then its own dimensions, with
        ``step`` in place of time, or ``<name>_step`` for observations that are not one to a step.
        If the model's dates have a plain frequency, the coordinate ``time`` continues them.

    Raises
    ------
    ValueError
        If future values are lacking. The message names them.
    UnsupportedModelError
        If the model does not say what a variable's future is.
    """
    check_count("steps", steps)
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    generative, rng = Generative(variables), np.random.default_rng(random_seed)
    axes, names = generative.axes(TASK), _select(generative, var_names)
    states = States(variables, idata, chosen, rng)

    each = states.each("Forecasting", before=0.0)
    first = next(each)
    forecaster = _Forecaster(generative, axes, names, steps, data or {}, first, rng)
    if states.filters and forecaster.differs(first, states.with_earlier_states(first, 1.0)):
        each = states.each("Forecasting")
    else:
        each = chain([first], each)
    found = zip(*map(forecaster, each), strict=True)

    result, dates = {}, list[Dates | None]()
    for name, extension, parts in zip(names, forecaster.extensions, found, strict=True):
        values, axis = np.array(parts), extension.axis
        dim = "step" if forecaster.in_step[name] else f"{name}_step"
        dims, coords = variables.axes(name, values.ndim - 1, {axis: dim})
        coords[dim] = np.arange(1, values.shape[axis + 1] + 1)
        result[name] = chosen.label(values, dims, coords)
        if dim == "step":
            dates.append(as_dates(variables.labels(name, axis)))
    if all(x is None for x in dates):
        paths = [rv for rv in variables.paths if variables.shown(rv) in names] or variables.paths
        dates = [x.dates for x in map(variables.dates, paths) if x is not None]
    return _with_dates(xr.Dataset(result), [later_dates(x, steps) for x in dates if x is not None])


def _with_dates(result: xr.Dataset, found: Sequence[xr.Variable | None]) -> xr.Dataset:
    """Add the steps' dates, if all that have some agree on them."""
    first = found[0] if found else None
    if "step" not in result.dims or first is None or not all(map(first.equals, found)):
        return result
    taken = "time" in result.variables or "time" in result.dims
    return result.assign_coords({"step_time" if taken else "time": first})


def _select(generative: Generative, var_names: Sequence[str] | None) -> list[str]:
    model, variables = generative.model, generative.variables
    observed = [name for name, rv in generative.observed.items() if generative.follows_paths(rv)]
    potentials = [x.name for x in model.potentials if generative.follows_paths(x)]
    paths = [variables.shown(rv) for rv in variables.paths]
    if var_names is None:
        series = [name for name in observed if model[name].ndim]  # and not a total, say
        var_names = [*paths, *(series or potentials)]
    names = list(dict.fromkeys([var_names] if isinstance(var_names, str) else var_names))
    others = [
        x.name
        for x in (*model.free_RVs, *model.deterministics)
        if x.name in variables.original.named_vars
        and x.name.removesuffix("_unobserved") not in observed
        and (generative.follows_paths(x) or (x.ndim and x in model.free_RVs))
    ]
    choices = list(dict.fromkeys([*paths, *observed, *others]))
    for name in names:
        if name in potentials:
            reason = "it is a Potential, which has no draws. Make it an observed variable"
            raise unsupported(TASK, name, f"{reason}, or ask for var_names={paths}")
        if name not in choices:
            raise ValueError(f"var_names has '{name}'. Choose from {choices}.")
    return names


class _Forecaster:
    """From a draw of the user's free variables to the future of the variables ``names``."""

    def __init__(
        self,
        generative: Generative,
        axes: Mapping[Variable, int],
        names: Sequence[str],
        steps: int,
        data: Mapping[str, Any],
        first: Draw,
        rng: np.random.Generator,
    ) -> None:
        model, known = generative.model, generative.at(first)
        self._generative, self._axes, self._outputs = generative, axes, [model[x] for x in names]
        observed = [x for x, rv in generative.observed.items() if generative.follows_paths(rv)]
        timed = {rv.name: axis for rv, axis in axes.items()}
        shapes = {name: np.shape(known(model[name])) for name in (*timed, *observed)}
        self._future = Future(model, steps, data, timed, shapes, observed)
        self._longer = LongerModel(generative, self._future, axes, known, rng)
        self.extensions = self._longer.extensions(self._outputs)
        self._program = Program(model.free_RVs, [x.graph for x in self.extensions], known)
        for rv in set(self._program.used) - generative.point(first).keys():
            raise ValueError(f"The posterior has no draws of '{rv.name}'. Keep it in `var_names`.")
        pairs = zip(self._outputs, self.extensions, strict=True)
        self.in_step = {x.name: self._follows_steps(x, extension) for x, extension in pairs}

    def __call__(self, draw: Draw) -> list[np.ndarray]:
        point = self._generative.point(draw)
        with np.errstate(all="ignore"):
            return self._program(*map(point.get, self._generative.model.free_RVs))

    def differs(self, one: Draw, other: Draw) -> bool:
        """With the same random numbers, has any Deterministic another future?"""
        own, results = self._longer.rng, []
        for draw in (one, other):
            self._longer.rng = np.random.default_rng(0)
            results.append(self(draw))
        self._longer.rng = own
        drawn = {*self._generative.observed, *(rv.name for rv in self._axes)}
        return not all(
            x.name in drawn or np.allclose(a, b, 1e-8, 1e-10)
            for x, a, b in zip(self._outputs, *results, strict=True)
        )

    def _follows_steps(self, x: Variable, extension: Extension) -> bool:
        """Does new element k see the states of step k? Only an index can make it otherwise."""
        steps, known = self._future.steps, self._longer.known
        count = np.shape(known(extension.graph))[extension.axis]
        indices = [y for y in sources([x], self._future.longer) if "int" in y.dtype]
        if x in self._axes or not (indices and self._longer.lengthen.picks):
            return count == steps
        ahead = np.sum(list(self._reaches(extension, count)), axis=0) - 1
        if ahead.min() < 0:
            reason = "an index in `data` points to an earlier state, not beyond the fitted path"
            raise unsupported(TASK, x, f"{reason}. It counts from the path's start")
        return np.array_equal(ahead, np.arange(1, steps + 1))

    def _reaches(self, extension: Extension, count: int) -> Iterator[np.ndarray]:
        """For the last fitted time and each later one, which new elements see it or a later one."""
        lengthen, known = self._longer.lengthen, self._longer.known
        paths = {lengthen.copies[x]: axis for x, axis in self._axes.items() if x in lengthen.copies}
        program = Program(list(paths), [x for x, _ in extension.inputs], known)
        for kept in range(-self._future.steps - 1, 0):
            blanked = [np.array(known(x)) for x in paths]
            for values, axis in zip(blanked, paths.values(), strict=True):
                np.moveaxis(values, axis, 0)[kept:] = np.nan
            lost = np.zeros(count, bool)
            for values, (x, axis) in zip(program(*blanked), extension.inputs, strict=True):
                changed = np.moveaxis(values != known(x), axis, 0)[-count:]
                lost |= changed.reshape(count, -1).any(axis=1)
            yield lost
