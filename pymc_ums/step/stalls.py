"""Notice a chain that has stalled after tuning, and find the observations at fault."""

from typing import Any

import numpy as np

from pymc_ums.core.numerics.jit import Array, kernel
from pymc_ums.core.sampler.chain import DrawInfo
from pymc_ums.reading.model_target import ModelTarget

WINDOW = 50  # draws
FEWEST_MOVES = 2  # of each state in a window
LOWEST_ACCEPTANCE = 0.005
MOST_NAMED = 5
MANY_SWEEPS, SLOW = 12, 3.0  # the second is an inefficiency factor


def watch(
    record: dict[str, Any], memory: dict[str, Any], target: ModelTarget, method: str, info: DrawInfo
) -> str | None:
    """Note a draw in ``record``. Return a warning the first time that a window shows a stall."""
    if record.get("warned"):
        return None
    if not record:
        if message := _slow_mixing(memory, target):
            record["warned"] = True
            return message
        record.update(draws=0, accepted=0.0, sums=np.zeros((2, target.marks.size)))
    record["draws"] += 1
    record["accepted"] += info.parameter_acceptance if info.parameter_acceptance >= 0 else 1.0
    _add(record["sums"], info.moved, info.log_ratio)
    if record["draws"] < WINDOW:
        return None
    (moves, misfit), acceptance = record["sums"], record["accepted"] / WINDOW
    record.clear()
    stuck, name = moves < FEWEST_MOVES, target.structure.path.name
    if stuck.any():
        what = f"{stuck.sum()} of the {stuck.size} states of '{name}' barely moved"
    elif acceptance < LOWEST_ACCEPTANCE:
        what, stuck = f"the parameters of '{name}' barely moved", ~stuck
    else:
        return None
    record["warned"] = True
    remedy = (
        "Use method='adaptive'." if method == "paper" else "Check the data, or tune for longer."
    )
    return (
        f"UnifiedMixtureStep has stalled: {what} in {WINDOW} draws, so do not trust this chain. "
        f"{_culprits(target, np.where(stuck, misfit, 0.0))} {remedy}"
    )


def _slow_mixing(memory: dict[str, Any], target: ModelTarget) -> str | None:
    """A warning if tuning found a ridge that another step must cross, or mixed slowly itself."""
    if memory.get("crawling") is not None:
        name = target.name_of(memory["crawling"])
        return (
            f"The data hardly separate '{name}' from the path's own noise. A step that moves it "
            "with the path held still will crawl, and may miss most of the posterior with no "
            f"other sign. List '{name}' in the vars of UnifiedMixtureStep."
        )
    factor = memory.get("inefficiency", 1.0) / memory.get("sweeps", 1)
    if memory.get("sweeps", 1) < MANY_SWEEPS or factor < SLOW:
        return None
    return (
        f"The parameters of '{target.structure.path.name}' mixed slowly in tuning, so this chain "
        "may miss part of the posterior. Tune for longer and compare several chains. If the data "
        "cannot tell two parameters apart, fix one or tighten its prior."
    )


def _culprits(target: ModelTarget, misfit: Array) -> str:
    worst = np.argsort(-misfit)[:MOST_NAMED]
    worst = worst[misfit[worst] >= 0.1 * misfit[worst[0]]]
    named = []
    laws = target.laws(target.default)
    for state in worst:
        for observed, law, index in zip(target.graphs.observed, laws, target.indices, strict=True):
            for position in map(tuple, np.argwhere((index == state) & ~np.isnan(law.y))):
                where = ", ".join(map(str, position))
                named.append(f"{observed.rv.name}[{where}] = {law.y[position]:.6g}")
    return f"The observations that its proposals fit worst: {', '.join(named[:MOST_NAMED])}."


@kernel
def _add(sums: Array, moved: np.ndarray, log_ratio: Array) -> None:
    for t in range(moved.size):
        sums[0, t] += moved[t]
        sums[1, t] += abs(log_ratio[t]) if abs(log_ratio[t]) < 1e6 else 1e6
