"""Let plain ``pm.sample()`` choose the step for a model that has a `LatentAR1`.

PyMC asks about one variable at a time, and passes neither the model, nor the variables that the
user's own steps have taken, nor whether NUTS was asked for. Those are read from the frames of
PyMC's callers. If they are not there, the model in context stands in.
"""

import inspect
import logging
import traceback
from typing import Any

import numpy as np
import pymc
from pymc import Model
from pymc.sampling import mcmc
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.pymc_private import callers_locals
from pymc_ums.reading import time_axis
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.reference import Reference
from pymc_ums.step import planning
from pymc_ums.step.planning import Request, Route

_log = logging.getLogger("pymc.ums")
_latest: dict[str, Any] = {}


def register(step: type) -> None:
    """Enter the step for automatic assignment."""
    (mcmc if hasattr(mcmc, "STEP_METHODS") else pymc).STEP_METHODS.append(step)


def claims(var: Variable) -> bool:
    """Should the step take this variable, in the assignment that is under way?"""
    assigning = callers_locals("assign_step_methods")
    model = assigning.get("model") or Model.get_context(error_if_none=False)
    if model is None or not any(isinstance(rv.owner.op, LatentAR1RV) for rv in model.free_RVs):
        return False
    arguments = callers_locals("sample")
    if _nuts_was_asked_for(arguments):
        return False
    taken = assigning.get("assigned_vars", set())
    # PyMC makes that set anew for each assignment, so the model is read once in each.
    if _latest.get("taken") is not taken:
        asked = arguments.get("kwargs", {}).get("unified_mixture")
        options = arguments.get("compile_kwargs") if arguments else {"mode": "FAST_COMPILE"}
        _latest.clear()
        routes = _decide(model, taken, bool(arguments.get("initvals")), asked, options)
        moved = (x for route in routes for x in route.vars)
        claimed = {model.values_to_rvs[x].name for x in moved}
        _latest.update(taken=taken, claimed=claimed)
        if routes and arguments:
            _latest["read"] = routes, (model, claimed, _method(asked), options or {})
    return var.name in _latest["claimed"]


def already_planned(request: Request) -> list[Route] | None:
    """What `claims` has just read, if ``pm.sample`` is now asking for the step that it won."""
    model, allowed, _, method, compile_kwargs = request
    routes, planned = _latest.pop("read", (None, None))
    asked = model, {rv.name for rv in allowed}, method, compile_kwargs or {}
    return routes if planned == asked and callers_locals("sample") else None


def _decide(
    model: Model,
    taken: set[Variable],
    has_initvals: bool,
    asked: dict[str, Any] | None,
    compile_kwargs: dict[str, Any] | None,
) -> list[Route]:
    free = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken]
    if not any(isinstance(rv.owner.op, LatentAR1RV) for rv in free):
        return []
    try:
        return planning.plan(
            Request(model, free, False, _method(asked), compile_kwargs)
        ).announced()
    except Exception as error:
        # The step checks the model at its own initial point, which initvals may be there to avoid.
        # No other sampler would take the options that were given for this one.
        if asked is not None or (not has_initvals and _is_bad_input(model, error)):
            raise
        reason = " ".join(str(error).split())
        if not isinstance(error, UnsupportedModelError):
            reason = (
                f"UnifiedMixtureStep could not read the model: {type(error).__name__}: {reason}"
            )
        _log.info("PyMC's usual samplers apply. %s", reason)
        return []


def _method(asked: dict[str, Any] | None) -> str:
    return str((asked or {}).get("method", "adaptive"))


def _is_bad_input(model: Model, error: Exception) -> bool:
    """Does the error explain why no sampler could start, or show that time runs the wrong way?"""
    if not isinstance(error, ValueError) or isinstance(error, UnsupportedModelError):
        return False
    *_, (origin, _) = traceback.walk_tb(error.__traceback__)
    if origin.f_globals is vars(time_axis):
        return True
    try:
        reference, point = Reference(model), initial_point(model)
        terms = reference(point, range(len(reference.names)), gap=np.nan)
    except Exception as other:
        return isinstance(other, ValueError)  # as for data of the wrong shape
    return not all(np.isfinite(x).all() for x in terms)


def _nuts_was_asked_for(arguments: dict[str, Any]) -> bool:
    """Through ``nuts_sampler``, or an option that only NUTS has, with no step given."""
    if not arguments or arguments.get("step") is not None:
        return False
    default = inspect.signature(mcmc.sample).parameters["nuts_sampler"].default
    return (
        arguments.get("nuts_sampler") != default
        or "nuts" in arguments.get("kwargs", ())
        or arguments.get("init", "auto") != "auto"
    )
