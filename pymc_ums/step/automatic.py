"""Let plain ``pm.sample()`` choose the step for a model that has a `LatentAR1`.

PyMC asks about one variable at a time, and passes neither the model, nor the variables that the
user's own steps have taken, nor whether NUTS was asked for. Those are read from the frames of
PyMC's callers. If they are not there, the model in context stands in.
"""

import inspect
import logging
from typing import Any

import pymc
from pymc import Model
from pymc.sampling import mcmc
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.pymc_private import callers_locals
from pymc_ums.reading import selection
from pymc_ums.reading.model_target import ModelTarget
from pymc_ums.reading.verification import verify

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
        _latest.update(taken=taken, claimed=_decide(model, taken, bool(arguments.get("initvals"))))
    return var.name in _latest["claimed"]


def _decide(model: Model, taken: set[Variable], has_initvals: bool) -> set[str]:
    free = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken]
    if not any(isinstance(rv.owner.op, LatentAR1RV) for rv in free):
        return set()
    try:
        groups = selection.assign(model, free, explicit=False)
        for structure, own in groups:
            verify(ModelTarget(structure, own, {"mode": "FAST_COMPILE"}))
    except ValueError as error:
        # The step checks the model at its own initial point, which initvals may be there to avoid.
        if not (has_initvals or isinstance(error, UnsupportedModelError)):
            raise
        _log.info("PyMC's usual samplers apply. %s", error)
        return set()
    return {rv.name for structure, own in groups for rv in (structure.path, *own)}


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
