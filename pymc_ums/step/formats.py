"""A ``sampling_state`` as it is pickled: plain arrays, numbers and dicts, with a format's number.

Format 1 (version 0.1) has dicts of its own. Format 2 (version 0.2) has our records themselves, by
the modules and in the order of fields that they had then.
"""

import sys
from collections import namedtuple
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from pymc_ums.core.hamiltonian import chain, metric, posterior, trajectories, tuning
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.marginal import Laplace
from pymc_ums.core.moves.proposals import Proposal
from pymc_ums.core.tuning import learnt
from pymc_ums.step import stalls
from pymc_ums.step.translation import Written

FORMAT = 3
_RECORDS: dict[str, Any] = {
    x.__name__: x
    for x in (
        *(Centre, Block, Laplace, Proposal, Written, stalls.Watch, learnt.Memory, learnt.Plan),
        *(learnt.KnotSpacing, learnt.Window, learnt.Findings, learnt.AdaptiveTuning),
        *(learnt.PaperTuning, chain.Resting, tuning.Tuning, tuning.Record, trajectories.Journey),
        *(metric.Metric, metric.Stretch, posterior.PseudoData),
    )
} | {"GeneralMemory": chain.Memory}
_NAMES = {kind: name for name, kind in _RECORDS.items()}

_FORMAT_2 = {
    "KnotSpacing": "cost budget misfit moves",
    "Plan": "block moves walk_share jumps ridges ridge_share probes slopes",
    "Window": "draws end history sweeps moments summed",
    "Findings": "searched out_of_reach crawling inefficiency slow knotty",
    "AdaptiveTuning": "centres typical sweeps gaussian_knots mixture_knots plans window findings "
    "effects_step path_step span",
    "PaperTuning": "centres alpha shapes origin typical span",
    "Reference": "precision linear inner_h step draws summed sums",
    "Memory": "tuning lead_in lead_values version reference",
    "Probes": "ends readings taken usual limit pull",
}
_STAND_INS = {name: namedtuple(name, fields) for name, fields in _FORMAT_2.items()}  # type: ignore[misc]
_OLD_MODULES: dict[str, dict[str, Any]] = {
    "sites": {"Centre": Centre},
    "joint_moves": {"Block": Block},
    "proposals": {"Proposal": Proposal},
    "paper": {"Gaussian": Laplace},
    "tuning.records": _STAND_INS,
    "moves.probes": _STAND_INS,
}
for _name, _classes in _OLD_MODULES.items():
    _module = sys.modules[f"pymc_ums.core.{_name}"] = ModuleType(f"pymc_ums.core.{_name}")
    vars(_module).update(_classes)


def stored(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `UnifiedMixtureState`, with a dict for each record."""
    return {"format": FORMAT} | {name: _plain(x) for name, x in fields.items()}


def loaded(fields: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `stored`, and of what any earlier release did."""
    if fields.get("format", 0) > FORMAT:
        raise ValueError("A later version of pymc-ums stored this sampling_state. Upgrade it.")
    if "format" not in fields:
        fields = stored(_from_format_1(fields) if isinstance(fields["memory"], dict) else fields)
    return {name: _records(x) for name, x in fields.items() if name != "format"}


def _plain(x: Any) -> Any:
    if not isinstance(x, tuple):
        return x
    if not hasattr(x, "_fields"):
        return tuple(map(_plain, x))
    if not type(x).__module__.startswith("pymc_ums"):  # such as the state of PyMC's generator
        return x
    name = _NAMES.get(type(x), type(x).__name__)
    return {"record": name} | dict(zip(x._fields, map(_plain, x), strict=True))


def _records(x: Any) -> Any:
    """Fields that a record no longer has are left behind."""
    if type(x) is tuple:
        return tuple(map(_records, x))
    if not (isinstance(x, dict) and "record" in x):
        return x
    kind = _RECORDS[x["record"]]
    return kind(**{name: _records(x[name]) for name in kind._fields if name in x})


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    old, watch = fields["memory"], stalls.WARNED if fields["watch"].get("warned") else None
    if not old:
        return fields | {"memory": None, "watch": watch}
    centres = tuple(old["centres"])
    found: learnt.PaperTuning | learnt.AdaptiveTuning
    if "origin" in old:
        found = learnt.PaperTuning(centres, old["alpha"], old["shapes"], old["origin"])
    else:
        found = _adaptive(old, centres)
    memory = learnt.Memory(found, old["lead_in"], old["lead_values"], version=0)
    return fields | {"memory": memory, "watch": watch}


def begun_anew(state: Any, own: Any, is_general: bool) -> Any:
    """A state for a step with a vector state or on the general route, which has the state ``own``.

    Earlier versions may have given each path a step of its own, or taken effects as parameters.
    What those steps learnt does not fit, so the chain goes on from a new warm start.
    """
    first = state.methods[0] if hasattr(state, "methods") else state
    if first is state and not (state.memory and (is_general or state.memory.version == 0)):
        return state
    blank = dict.fromkeys(["memory", "general", "watch", "written"])
    return replace(own, tune=first.tune, rng=first.rng, **blank)


def _adaptive(old: dict[str, Any], centres: tuple[Centre, ...]) -> learnt.AdaptiveTuning:
    gaussian, mixture = (
        learnt.KnotSpacing(x["cost"], float(x["budget"]), x["misfit"], x["count"])
        for x in old["knots"]
    )
    plans = tuple(
        learnt.Plan(
            *(block, x["moves"], x["walk_share"], x["jumps"]),
            *(tuple(x.get("ridges", ())), float(x.get("ridge_share", 0))),
        )
        for block, x in zip(old["blocks"], old["plans"], strict=True)
    )
    tracked = old["lead_values"].size + sum(block.index.size for block in old["blocks"])
    history = np.reshape(old["history"], (len(old["history"]), tracked))
    sums, summed = tuple(old["moments"]["sums"]), old["moments"]["count"]
    window = learnt.Window(old["draws"], old["window"], history, len(history), sums, summed)
    findings = learnt.Findings(
        searched="out_of_reach" in old,
        out_of_reach=bool(old.get("out_of_reach")),
        crawling=learnt.NOWHERE if old.get("crawling") is None else old["crawling"],
        inefficiency=old.get("inefficiency", 1.0),
    )
    return learnt.AdaptiveTuning(
        centres, old["typical"], old["sweeps"], gaussian, mixture, plans, window, findings
    )
