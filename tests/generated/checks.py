"""What must hold for every model: it is read exactly or refused, and so is what follows a fit."""

import re
import traceback
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

import pymc_ums as ums
from pymc_ums.reading.graphs.functions import narrowing
from pymc_ums.step import planning
from pymc_ums.step.direct import prepare
from tests.generated.models import STEPS
from tests.reading.agreement import UNCOMPILED, step_density

SPREADS = (0, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
MISREAD = re.compile("misread")
"""The step's own checks refuse these, but the fault is the reader's."""


def check_density(case):
    """With the first data, and after ``pm.set_data``. Returns what became of the model."""
    model = case.model
    parts = planning._tried(prepare, model, model.free_RVs, False, "adaptive", *UNCOMPILED.values())
    if isinstance(parts, ums.UnsupportedModelError):
        assert not MISREAD.search(str(parts)), parts
        return f"refused: {parts}"
    terms = _compiled(model, model.logp(sum=False))
    for part in parts:
        _compare(part, _points(case, part, terms), {})
    if not case.replaced:
        return "read"
    first = {name: model[name].get_value() for name in case.replaced}
    try:
        pm.set_data(case.replaced, model=model)
        trials = [_points(case, part, terms) for part in parts]
        for name, gaps in case.gaps.items():
            y = np.where(gaps, np.nan, case.replaced[f"{name}_data"])
            pm.set_data({f"{name}_data": y}, model=model)
        for part, points in zip(parts, trials, strict=True):
            part.refreshed(None)
            _compare(part, points, case.gaps)
    except ValueError as error:
        if not re.search("Build the step again|no other step could move", str(error)):
            raise
        return f"read, but not the new data: {error}"
    finally:
        pm.set_data(first, model=model)
    return "read, also the new data"


def _compiled(model, outputs):
    options = {"on_unused_input": "ignore", "mode": narrowing("FAST_COMPILE")}
    return model.compile_fn(outputs, inputs=model.value_vars, **options)


def _moved(rng, point, names, spread):
    return point | {
        name: np.asarray(rng.normal(point[name], spread))
        for name in sorted(names)
        if point[name].dtype.kind == "f"
    }


def _points(case, part, terms):
    """Pairs of a point and the model's terms there. Only the part's variables differ."""
    model, rng = case.model, np.random.default_rng(0)
    names = [x.name for x in (*model.free_RVs, *model.observed_RVs, *model.potentials)]
    start = model.initial_point(random_seed=0)
    start = _moved(rng, start, start, 0.01)
    target, maps = part.target, part.translator._points
    inner, own = maps.inward(start), target.point_of(target.default, target.start)
    points = [maps.outward(_moved(rng, inner, own, spread)) for spread in SPREADS]
    with np.errstate(all="ignore"):
        return [(x, list(zip(names, terms(x), strict=True))) for x in points]


def _compare(part, trials, gaps):
    """Missing values are integrated out: their terms count only where they are not finite."""
    step = SimpleNamespace(_direct=part)
    left_out = dict.fromkeys((rv.name for rv in part.target.leaves), True) | gaps
    differences = []
    for point, terms in trials:
        with np.errstate(all="ignore"):
            ours = step_density(step, point)
        if not all(np.isfinite(x).all() for _, x in terms):
            assert gaps or not np.isfinite(ours), "The step allows what the model rules out."
            continue
        theirs = [np.where(left_out.get(name, False), 0, x).sum() for name, x in terms]
        differences.append((ours - sum(theirs), 1e-5 + 1e-7 * np.abs(theirs).sum()))
    assert len(differences) > 1, "No two points had a finite density."
    for difference, tolerance in differences[1:]:
        error = difference - differences[0][0]
        assert abs(error) < tolerance, f"The step's density differs from the model's by {error}."


def check_analysis(case):
    """On a trace of two points. Returns what became of the forecast and of the summary."""
    model, trace, outcomes = case.model, _trace(case.model), []
    options = {"model": model, "random_seed": 0, "progressbar": False}
    with pytensor.config.change_flags(mode=narrowing("FAST_COMPILE")):
        with _or_refused(outcomes):
            future = ums.forecast(trace, STEPS, data=case.future, **options)
            assert future.data_vars and future.sizes["step"] == STEPS
            assert set(future.data_vars) <= _users_names(model), list(future.data_vars)
        with _or_refused(outcomes):
            summary = ums.path_summary(trace, **options)
            assert np.isfinite(summary["mean"]).all()
    return outcomes


def _users_names(model):
    return {name for name in model.named_vars if not name.endswith(("_observed", "_unobserved"))}


@contextmanager
def _or_refused(outcomes):
    """A clear refusal is a ValueError that the package raises itself, and that names a variable."""
    try:
        yield
    except ValueError as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(ums.__file__).parent in Path(last.filename).parents
        meant = isinstance(error, ums.UnsupportedModelError) or last.line.startswith("raise")
        if not (ours and meant and re.search(r"'\w+'", str(error))):
            raise
        outcomes.append(f"refused: {error}")
    else:
        outcomes.append("done")


def _trace(model):
    rng, start = np.random.default_rng(0), model.initial_point(random_seed=0)
    shown = list({x.name: x for x in (*model.free_RVs, *model.deterministics)}.values())
    values = _compiled(model, model.replace_rvs_by_values(shown))
    draws = zip(*(values(_moved(rng, start, start, 0.02)) for _ in range(2)), strict=True)
    variables = {}
    for x, own in zip(shown, draws, strict=True):
        dims = model.named_vars_to_dims.get(x.name) or [f"{x.name}_dim_{i}" for i in range(x.ndim)]
        variables[x.name] = ("chain", "draw", *dims), np.array(own)[None]
    coords = {name: list(labels) for name, labels in model.coords.items()}
    return xr.Dataset(variables, {"chain": [0], "draw": [0, 1], **coords})
