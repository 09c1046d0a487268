"""Draw future states and observations."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.analysis.fitted.draws import Draw, Seed, Trace, check_count
from pymc_ums.analysis.fitted.generative import Generative
from pymc_ums.analysis.fitted.labels import later_dates
from pymc_ums.analysis.fitted.program import Program
from pymc_ums.analysis.fitted.states import States, for_redrawing
from pymc_ums.analysis.fitted.timeline import LAGS
from pymc_ums.analysis.fitted.variables import given_model, unsupported
from pymc_ums.analysis.forecasting.future import Future
from pymc_ums.analysis.forecasting.longer_model import TASK, Extension, LongerModel
from pymc_ums.analysis.forecasting.look_ahead import check_last_observations
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.dates import Dates, as_dates
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.reading.spellings import respell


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
    generative, rng = Generative(given_model(model)), np.random.default_rng(random_seed)
    _check_paths(generative)
    variables, axes = generative.variables, generative.timeline.axes
    names, chosen = _select(generative, var_names), variables.draws(idata, draws, progressbar)
    check_last_observations(generative, TASK)
    read = variables
    if not all(name in chosen for name in variables.shapes):
        read = for_redrawing(variables, chosen, TASK)
    states = States(read, idata, read.draws(idata, draws, progressbar), rng)

    each = states.each("Forecasting", before=0.0)
    first = next(each)
    forecaster = _Forecaster(generative, axes, names, steps, data or {}, first, rng)
    if states.filters and (
        forecaster.slow or forecaster.differs(first, states.with_earlier_states(first, 1.0))
    ):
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
        paths = [x for x in generative.timeline.paths if generative.shown(x.named) in names]
        timed = [rv for x in paths or generative.timeline.paths for rv in x.free]
        dates = [as_dates(variables.time_labels(rv)) for rv in timed if rv not in forecaster.slow]
    _warn_of_potentials(generative)
    return _with_dates(xr.Dataset(result), [later_dates(x, steps) for x in dates if x is not None])


def _check_paths(generative: Generative) -> None:
    for path, held in generative.timeline.rivals():
        warnings.warn(
            f"Time is taken to run along '{generative.shown(path.named)}', and the shorter "
            f"'{generative.shown(held.named)}' is held. Say which is time by a name in `dims`, "
            "such as 'year', or by dates.",
            stacklevel=3,
        )
    if generative.timeline.paths:
        return
    for spelt in respell(generative.original).paths.values():
        reason = (
            "a Python loop, a fixed matrix or a reversed sum has no later steps, nor has a sum "
            "that reorders its shocks or takes only some of them. Write the path as"
        )
        raise unsupported(
            TASK, spelt.made_from[-1], f"{reason} a cumsum, a scan or a ums.LatentAR1"
        )
    raise UnsupportedModelError(
        "Cannot forecast: the model has no path that runs over time, such as a walk, an "
        "autoregression, or a cumsum or a scan over shocks. To predict from a field or a Gaussian "
        "process, use pm.sample_posterior_predictive."
    )


def _warn_of_potentials(generative: Generative) -> None:
    """Beside observations, a Potential may well be part of a path's law."""
    if any(map(generative.follows_paths, generative.observed.values())):
        for x in filter(generative.follows_paths, generative.model.potentials):
            warnings.warn(
                f"The Potential '{x.name}' bears on the fitted states only. The future states are "
                "drawn from their own laws, without it.",
                stacklevel=3,
            )


def _with_dates(result: xr.Dataset, found: Sequence[xr.Variable | None]) -> xr.Dataset:
    """Add the steps' dates, if all that have some agree on them."""
    first = found[0] if found else None
    if "step" not in result.dims or first is None or not all(map(first.equals, found)):
        return result
    taken = "time" in result.variables or "time" in result.dims
    return result.assign_coords({"step_time" if taken else "time": first})


def _select(generative: Generative, var_names: Sequence[str] | None) -> list[str]:
    model = generative.model
    observed = [name for name, rv in generative.observed.items() if generative.follows_paths(rv)]
    potentials = [x.name for x in model.potentials if generative.follows_paths(x)]
    paths = [*dict.fromkeys(generative.shown(x.named) for x in generative.timeline.paths)]
    if var_names is None:
        series = [name for name in observed if model[name].ndim]  # and not a total, say
        var_names = [*paths, *(series or potentials)]
    names = list(dict.fromkeys([var_names] if isinstance(var_names, str) else var_names))
    others = [
        x.name
        for x in (*model.free_RVs, *model.deterministics)
        if x.name in generative.original.named_vars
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
        dates = [x for x in map(generative.variables.time_labels, axes) if x is not None]
        self._future = Future(model, steps, data, timed, shapes, observed, dates)
        self._longer = LongerModel(generative, self._future, axes, known, rng)
        self.extensions = self._longer.extensions(self._outputs)
        self.slow = self._longer.lengthen.slow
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
        length = np.shape(known(x))[extension.axis]
        for rv in self.slow & self._generative.behind(x):
            if any(abs(np.shape(known(rv))[a] - length) <= LAGS for a in self._grown(rv)):
                return False
        indices = [y for y in sources([x], self._future.longer) if "int" in y.dtype]
        if x in self._axes or not (indices and self._longer.lengthen.picks):
            return count == steps
        ahead = np.sum(list(self._reaches(extension, count)), axis=0) - 1
        if ahead.min() < 0:
            reason = "an index in `data` points to an earlier state, not beyond the fitted path"
            raise unsupported(TASK, x, f"{reason}. It counts from the path's start")
        return np.array_equal(ahead, np.arange(1, steps + 1))

    def _grown(self, rv: Variable) -> dict[int, int]:
        return self._longer.lengthen.growth(rv, self._longer.lengthen(rv))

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
