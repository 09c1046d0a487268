"""The private names of PyMC and PyTensor that we rely on. Each fails loudly, or falls back."""

import importlib
import inspect
from types import ModuleType
from typing import Any

from pymc.sampling import mcmc, parallel
from pytensor.link.numba.linker import NumbaLinker

IMPORTED = {
    "default_transform": ("pymc.distributions.transforms", "_default_transform"),
    "support_point": ("pymc.distributions.distribution", "_support_point"),
    "logprob": ("pymc.logprob.abstract", "_logprob"),
    "logcdf": ("pymc.logprob.abstract", "_logcdf"),
    "logccdf": ("pymc.logprob.abstract", "_logccdf"),
}
"""Dispatchers, by our name for each."""
OVERRIDDEN = ("_state_class", "_progressbar_config", "_make_progressbar_update_functions")
"""Attributes of ``BlockedStep`` that the step must set."""
LOCALS = {
    "assign_step_methods": ("model", "assigned_vars"),
    "_iter_sample": ("chain", "draws", "tune"),
    "sample": ("step", "nuts_sampler", "init", "initvals", "kwargs", "compile_kwargs"),
}
"""Local variables of functions in ``pymc.sampling.mcmc``, for `callers_locals`."""


def _load(name: str) -> Any:
    module, attribute = IMPORTED[name]
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"pymc-ums needs {module}.{attribute}, which this version of PyMC lacks. Install "
            "PyMC 5.28 or 6.5, or a later pymc-ums."
        ) from error


default_transform, support_point, logprob, logcdf, logccdf = map(_load, IMPORTED)


def jitted(function: Any) -> Any:
    """The Numba function inside one that PyTensor has compiled; None if there is none to be had."""
    is_numba = isinstance(function.maker.linker, NumbaLinker)
    return getattr(function.vm, "jit_fn", None) if is_numba else None


def callers_locals(function: str) -> dict[str, Any]:
    """The `LOCALS` of the nearest call to that function of PyMC's; empty if there is none."""
    found = _locals(mcmc, function)
    return {name: found[name] for name in LOCALS[function] if name in found}


def chain_number() -> int:
    """Of the chain that PyMC is beginning, which it does not tell a step; 0 if it is unknown."""
    in_worker = getattr(_locals(parallel, "_start_loop").get("self"), "chain", 0)
    return int(callers_locals("_iter_sample").get("chain", in_worker))


def chain_lengths() -> tuple[int | None, int | None]:
    """The tuning and the draws of the chain that PyMC is beginning, which PyMC 5 does not tell."""
    if {"draws", "tune"} <= (found := callers_locals("_iter_sample")).keys():
        return int(found["tune"]), int(found["draws"] - found["tune"])
    worker = _locals(parallel, "_start_loop").get("self")
    return getattr(worker, "_tune", None), getattr(worker, "_draws", None)


def for_the_caller(error: Exception) -> Exception:
    """What a step must raise for ``pm.sample`` to raise ``error``, from a worker process too.

    PyMC would turn a worker's error into a ``ParallelSamplingError``.
    """
    return _Relayed(error) if _locals(parallel, "_start_loop") else error


class _Relayed(Exception):
    """Raises its argument in the process that unpickles it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _raise, self.args


def _raise(error: Exception) -> None:
    raise error


def _locals(module: ModuleType, function: str) -> dict[str, Any]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals is vars(module):
            return frame.f_locals
        frame = frame.f_back
    return {}
