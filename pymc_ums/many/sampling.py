"""Sample one model after another in a worker, compiling each structure once."""

import difflib
import inspect
import logging
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd
import pymc as pm
import pytensor
from pymc import Model
from pymc.step_methods import STEP_METHODS
from pymc.util import get_untransformed_name, is_transformed_name
from pytensor.compile.sharedvalue import SharedVariable
from threadpoolctl import threadpool_limits

from pymc_ums.analysis.fitted.draws import Trace
from pymc_ums.analysis.fitted.states import is_direct
from pymc_ums.many.fingerprints import Fingerprint, digest, fingerprint
from pymc_ums.reading.dates import as_index
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.step import UnifiedMixtureStep, pilot

MOST_KEPT = 8
_OUR_OPTIONS = UnifiedMixtureStep.name
_RESERVED = ("model", "step", "trace", "return_inferencedata", "nuts_sampler", "mp_ctx")
_NEED_EVERY_VARIABLE = ("log_likelihood", "log_prior", "include_transformed")


class _Compiled(NamedTuple):
    step: Any
    model: Model
    containers: list[SharedVariable]  # from which it reads its data


_compiled: OrderedDict[str, _Compiled] = OrderedDict()
_lock = threading.RLock()


def check_options(caller: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse options of ``pm.sample`` that are ours to set, and those that it does not have."""
    for name in _RESERVED:
        if name in options:
            raise TypeError(f"`{name}` cannot be passed on to pm.sample here. Leave it out.")
    steps = [_OUR_OPTIONS, *(x.name for x in STEP_METHODS)]
    known = [*_keywords(caller), *_keywords(pm.sample), *steps, "target_accept", "start"]
    _check_names(options, known, f"{caller.__name__} or pm.sample")
    _check_names(options.get("idata_kwargs") or {}, _keywords(pm.to_inference_data), "idata_kwargs")


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters
    return [name for name, x in parameters.items() if x.kind is not x.VAR_KEYWORD]


def _check_names(given: Iterable[str], known: list[str], taker: str) -> None:
    if unknown := [name for name in given if name not in known]:
        close = difflib.get_close_matches(unknown[0], known, n=1)
        raise TypeError(
            f"{', '.join(f'`{x}`' for x in unknown)}: no such keyword of {taker}. "
            + (f"Did you mean `{close[0]}`?" if close else "Leave it out.")
        )


@contextmanager
def alone() -> Iterator[None]:
    """One job at a time in a process, on one thread, with no lines of progress in the log.

    The compiled steps and PyTensor's settings belong to the process. Sums by BLAS depend on its
    number of threads.
    """
    log = logging.getLogger("pymc")
    with _lock, threadpool_limits(1), pilot.forgone():
        level = log.level
        log.setLevel(max(level, logging.WARNING))
        try:
            yield
        finally:
            log.setLevel(level)


def sample(model: Model, seed: int, given: Mapping[str, Any], keep_path: bool) -> Trace:
    """Run ``pm.sample``, one chain after another."""
    options: dict[str, Any] = {"chains": 2, "compute_convergence_checks": False, **given}
    step_options = {"compile_kwargs": options.get("compile_kwargs")}
    step_options |= options.pop(_OUR_OPTIONS, {})
    earlier = [x.step for x in _compiled.values()]
    step = _step_for(model, step_options)
    try:
        return _run(model, step, seed, dict(options), keep_path)
    except ValueError:
        if not any(step is x for x in earlier):
            raise
    # How a model is read can depend on its data, as on the length of a scan with several lags.
    return _run(model, _step_for(model, step_options, anew=True), seed, options, keep_path)


def _run(model: Model, step: Any, seed: int, options: dict[str, Any], keep_path: bool) -> Trace:
    methods = getattr(step, "methods", [step])
    if not keep_path and "var_names" not in options:
        options["var_names"] = _free_of_paths(model, methods) or None
    wanted = None
    if any((options.get("idata_kwargs") or {}).get(x) for x in _NEED_EVERY_VARIABLE):
        wanted = options.pop("var_names", None)
        if unknown := sorted(set(wanted or ()) - {x.name for x in model.unobserved_RVs}):
            raise ValueError(f"var_names holds {unknown}, which the model does not sample.")
    with ExitStack() as stack:
        if {x for method in methods for x in method.vars} == set(model.value_vars):
            # What is left for pm.sample to compile only starts the chains and records the draws.
            stack.enter_context(pytensor.config.change_flags(mode="FAST_COMPILE"))
        trace = _whole_sample(model=model, step=step, random_seed=seed, **options)
    if wanted is not None:
        _keep_only(trace, wanted)
    return trace


def _whole_sample(callback: Callable[..., Any] | None = None, **options: Any) -> Trace:
    """``pm.sample`` takes an interrupt to end one chain. Here it must not pass for a result."""
    draws, done = options.get("draws", inspect.signature(pm.sample).parameters["draws"].default), 0

    def watch(trace: Any, draw: Any) -> None:
        nonlocal done
        if done < draw.chain * draws:
            raise KeyboardInterrupt
        if callback is not None:
            callback(trace=trace, draw=draw)
        done += not draw.tuning

    try:
        trace = pm.sample(**options, callback=watch, cores=1, progressbar=False)
    except ValueError as error:
        if draws and str(error).startswith("Not enough samples"):
            raise KeyboardInterrupt from None
        raise
    if done < draws * (options["chains"] or 2):
        raise KeyboardInterrupt
    return trace


def _free_of_paths(model: Model, methods: list[Any]) -> list[str]:
    """Paths that only gradients can sample are kept, since no analysis could draw them anew."""
    names = {x.name for method in filter(is_direct, methods) for x in method.path_vars}
    paths = {rv for rv in model.free_RVs if model.rvs_to_values[rv].name in names}
    variables = set(model.basic_RVs)
    return [
        x.name
        for x in (*model.free_RVs, *model.deterministics)
        if not sources([x], variables) & paths
    ]


def _keep_only(trace: Trace, names: Iterable[str]) -> None:
    for group in ("posterior", "warmup_posterior", "unconstrained_posterior"):
        if (draws := getattr(trace, group, None)) is not None:
            for name in list(draws.data_vars):
                plain = get_untransformed_name(name) if is_transformed_name(name) else name
                if plain not in names:
                    del draws[name]


def _step_for(model: Model, options: dict[str, Any], anew: bool = False) -> Any:
    """The step of an earlier model with the same structure, holding this one's data."""
    found = fingerprint(model)
    labels = {dim: _unless_rising(x) for dim, x in model.coords.items()}
    key = digest(found.structure, options, labels, model.named_vars_to_dims)
    if anew or key not in _compiled:
        if (copy := _independent_copy(model, found)) is None:
            return UnifiedMixtureStep(model=model, **options)
        _compiled[key] = _Compiled(UnifiedMixtureStep(model=copy[0], **options), *copy)
        if len(_compiled) > MOST_KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    step, own, targets = _compiled[key]
    for dim, values in model.coords.items():
        if values is not None and isinstance(own.dim_lengths[dim], SharedVariable):
            own.set_dim(dim, len(values), values)
    for target, source in zip(targets, found.containers, strict=True):
        target.set_value(source.get_value())
    by_name = {x.name: x for x in model.value_vars}
    for method in getattr(step, "methods", [step]):
        method.vars = [by_name[x.name] for x in method.vars]  # a step knows them by name alone
    return step


def _unless_rising(labels: Any) -> Any:
    """A new step checks the time axis. Rising dates or numbers all pass alike."""
    index = as_index(() if labels is None else labels)
    is_ordered = index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex)
    return str(index.dtype) if is_ordered and index.is_monotonic_increasing else labels


def _independent_copy(
    model: Model, found: Fingerprint
) -> tuple[Model, list[SharedVariable]] | None:
    """A model whose data may be overwritten, and its containers."""
    try:
        own, targets = cloudpickle.loads(cloudpickle.dumps((model, found.containers)))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    # A user's function is not copied, and would go on reading the containers of the original.
    if found.opaque and list(map(id, fingerprint(own).containers)) != list(map(id, targets)):
        return None
    return own, targets
