"""Sample one model after another in a worker, compiling each structure once."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import cloudpickle
import pymc as pm
import pytensor
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from threadpoolctl import threadpool_limits

from pymc_ums.analysis.draws import Trace
from pymc_ums.many.fingerprints import digest, fingerprint, share_observations
from pymc_ums.reading.graphs import sources
from pymc_ums.step import UnifiedMixtureStep

ModelFunction = Callable[[Any], Model]
MOST_KEPT = 8
_RESERVED = ("model", "step", "trace", "return_inferencedata", "nuts_sampler", "mp_ctx")


class _Compiled(NamedTuple):
    step: Any
    containers: list[SharedVariable]  # from which it reads its data


_compiled: OrderedDict[str, _Compiled] = OrderedDict()
_lock = threading.RLock()


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse options of ``pm.sample`` that are ours to set."""
    for name in _RESERVED:
        if name in options:
            raise TypeError(f"`{name}` cannot be passed on to pm.sample here. Leave it out.")


@contextmanager
def alone() -> Iterator[None]:
    """One job at a time in a process, on one thread, with no lines of progress in the log.

    The compiled steps and PyTensor's settings belong to the process. Sums by BLAS depend on its
    number of threads.
    """
    log = logging.getLogger("pymc")
    with _lock, threadpool_limits(1):
        level = log.level
        log.setLevel(max(level, logging.WARNING))
        try:
            yield
        finally:
            log.setLevel(level)


def build(model_function: ModelFunction, data: Any) -> Model:
    """Call the user's function."""
    model = model_function(data)
    if not isinstance(model, Model):
        raise TypeError(f"The model function returned {model!r}. Return the pm.Model.")
    share_observations(model)
    return model


def sample(model: Model, seed: int, options: Mapping[str, Any], keep_path: bool) -> Trace:
    """Run ``pm.sample``, one chain after another."""
    step = _step_for(model, options.get("compile_kwargs"))
    methods = getattr(step, "methods", [step])
    defaults: dict[str, Any] = {"chains": 2, "compute_convergence_checks": False}
    if not keep_path:
        paths = {model.values_to_rvs[method.vars[-1]] for method in methods}
        variables = set(model.basic_RVs)
        small = [
            x.name
            for x in (*model.free_RVs, *model.deterministics)
            if not sources([x], variables) & paths
        ]
        defaults["var_names"] = small or None
    with ExitStack() as stack:
        if {x for method in methods for x in method.vars} == set(model.value_vars):
            # What is left for pm.sample to compile only starts the chains and records the draws.
            stack.enter_context(pytensor.config.change_flags(mode="FAST_COMPILE"))
        return pm.sample(
            **defaults | dict(options),
            model=model,
            step=step,
            random_seed=seed,
            cores=1,
            progressbar=False,
        )


def _step_for(model: Model, compile_kwargs: dict[str, Any] | None) -> Any:
    """The step of an earlier model with the same structure, holding this one's data."""
    structure, containers = fingerprint(model)
    key = digest(structure, compile_kwargs)
    if key not in _compiled:
        # A copy, since its data will be overwritten.
        own, targets = cloudpickle.loads(cloudpickle.dumps((model, containers)))
        step = UnifiedMixtureStep(model=own, compile_kwargs=compile_kwargs)
        _compiled[key] = _Compiled(step, targets)
        if len(_compiled) > MOST_KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    step, targets = _compiled[key]
    for target, source in zip(targets, containers, strict=True):
        target.set_value(source.get_value())
    values = {x.name: x for x in model.value_vars}
    for method in getattr(step, "methods", [step]):
        method.vars = [values[x.name] for x in method.vars]  # a step knows them by name alone
    return step
