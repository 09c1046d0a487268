"""Let plain ``pm.sample()`` choose the step for a model that has a `LatentAR1`.

PyMC asks about one variable at a time, and passes neither the model, nor the variables that the
user's own steps have taken, nor whether NUTS was asked for. Those are read from the frames of
PyMC's callers. If they are not there, the model in context stands in.
"""

import inspect
import logging
from collections.abc import Sequence
from typing import Any

import pymc
from pymc import Model
from pymc.sampling import mcmc
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.pymc_private import callers_locals
from pymc_ums.step.preparation import Part, prepare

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
        method = arguments.get("kwargs", {}).get("unified_mixture", {}).get("method", "adaptive")
        options = arguments.get("compile_kwargs") if arguments else {"mode": "FAST_COMPILE"}
        _latest.clear()
        parts = _decide(model, taken, bool(arguments.get("initvals")), method, options)
        claimed = {model.values_to_rvs[x].name for part in parts for x in part.translator.vars}
        _latest.update(taken=taken, claimed=claimed)
        if parts and arguments:
            _latest["read"] = parts, (model, claimed, method, options or {})
    return var.name in _latest["claimed"]


def already_read(
    model: Model, allowed: Sequence[Variable], method: str, compile_kwargs: dict[str, Any] | None
) -> list[Part] | None:
    """What `claims` has just read, if ``pm.sample`` is now asking for the step that it won."""
    parts, request = _latest.pop("read", (None, None))
    asked = model, {rv.name for rv in allowed}, method, compile_kwargs or {}
    return parts if request == asked and callers_locals("sample") else None


def _decide(
    model: Model,
    taken: set[Variable],
    has_initvals: bool,
    method: str,
    compile_kwargs: dict[str, Any] | None,
) -> list[Part]:
    free = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken]
    if not any(isinstance(rv.owner.op, LatentAR1RV) for rv in free):
        return []
    try:
        parts = prepare(model, free, False, method, compile_kwargs)
        for target, translator in parts:
            with translator.respelling.naming():
                target.verify()
    except ValueError as error:
        # The step checks the model at its own initial point, which initvals may be there to avoid.
        if not (has_initvals or isinstance(error, UnsupportedModelError)):
            raise
        _log.info("PyMC's usual samplers apply. %s", error)
        return []
    return parts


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
