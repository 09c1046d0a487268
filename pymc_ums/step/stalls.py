"""Notice a chain that has stalled after tuning, and find the observations at fault."""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, in_place
from pymc_ums.core.sampler.chain import DrawInfo
from pymc_ums.core.tuning.learnt import NOWHERE, AdaptiveTuning, Memory
from pymc_ums.reading.lowering.target import BlockTarget

WINDOW = 50  # draws
FEWEST_MOVES = 2  # of each state in a window
LOWEST_ACCEPTANCE = 0.005
MOST_NAMED = 5
MANY_SWEEPS = 12
SLOW, VERY_SLOW = 3.0, 8.0  # inefficiency factors: with many sweeps a draw, and with any number
FOLLOWED, FEWEST_FOLLOWED = 64, 200  # states, and draws from which their autocorrelation is judged
CRAWLING = 20.0  # the inefficiency factor that a state's autocorrelation at lag 1 implies


class Watch(NamedTuple):
    """The draws of the current window."""

    warned: bool
    draws: int
    accepted: float  # the sum of the parameters' acceptance probabilities
    sums: Array  # by state: of its moves, and of its misfit
    travel: Array | None = None  # of some states, over all draws: see `_note`


WARNED = Watch(True, 0, 0.0, np.zeros((2, 0)))


def watch(
    record: Watch | None,
    memory: Memory,
    target: BlockTarget,
    h: Array,
    info: DrawInfo,
) -> tuple[Watch | None, str | None]:
    """Note a draw. Also return a warning the first time that a window shows a stall."""
    if record is None:
        if message := _slow_mixing(memory, target):
            return WARNED, message
        record = Watch(False, 0, 0.0, np.zeros((2, h.size), np.float32))
    if record.warned:
        return record, None
    accepted = float(info.parameter_acceptance) if info.parameter_acceptance >= 0 else 1.0
    travel = np.zeros((5, min(FOLLOWED, h.size))) if record.travel is None else record.travel
    record = Watch(False, record.draws + 1, record.accepted + accepted, record.sums, travel)
    _note(record.sums, travel, h, info.moved, info.log_ratio)
    if record.draws < WINDOW:
        return record, None
    moves, misfit = record.sums
    stuck, name = moves < FEWEST_MOVES, target.structure.path.name
    if stuck.any():
        what = f"{stuck.sum()} of the {stuck.size} states of '{name}' barely moved"
    elif record.accepted < LOWEST_ACCEPTANCE * WINDOW:
        what, stuck = f"the parameters of '{name}' barely moved", ~stuck
    elif message := _crawling(travel, target):
        return WARNED, message
    else:
        record.sums[:] = 0.0
        return Watch(False, 0, 0.0, record.sums, travel), None
    adaptive = isinstance(memory.tuning, AdaptiveTuning)
    remedy = "Check the data, or tune for longer." if adaptive else "Use method='adaptive'."
    return WARNED, (
        f"UnifiedMixtureStep has stalled: {what} in {WINDOW} draws, so do not trust this chain. "
        f"{_culprits(target, np.where(stuck, misfit, 0.0))} {remedy}"
    )


def _slow_mixing(memory: Memory, target: BlockTarget) -> str | None:
    """A warning if tuning found a ridge that another step must cross, or mixed slowly itself."""
    if not isinstance(memory.tuning, AdaptiveTuning):
        return None
    findings, sweeps = memory.tuning.findings, memory.tuning.sweeps
    if findings.crawling != NOWHERE:
        name = target.name_of(findings.crawling)
        return (
            f"The data hardly separate '{name}' from the path's own noise. A step that moves it "
            "with the path held still will crawl, and may miss most of the posterior with no "
            f"other sign. List '{name}' in the vars of UnifiedMixtureStep."
        )
    factor = findings.inefficiency / sweeps
    if factor < (SLOW if sweeps >= MANY_SWEEPS else VERY_SLOW):
        return None
    slow = list(dict.fromkeys(map(target.name_of, findings.slow)))[:MOST_NAMED]
    names = ", ".join(f"'{name}'" for name in slow) or "The parameters"
    return (
        f"{names} mixed slowly in tuning, with an inefficiency factor of {factor:.0f} or more, so "
        "this chain may miss part of the posterior. Tune for longer and compare several chains. "
        "If the data cannot tell two parameters apart, fix one or tighten its prior."
    )


def _crawling(travel: Array, target: BlockTarget) -> str | None:
    """A warning if some states move at every draw, but by little beside their range."""
    count, _, _, spread, jumps = travel
    factor = float(np.max(4 * spread / np.maximum(jumps, 1e-300)))
    if count[0] < FEWEST_FOLLOWED or factor < CRAWLING:
        return None
    return (
        f"Some states of '{target.structure.path.name}' mix slowly, with an inefficiency factor of "
        f"{factor:.0f} or more. Check their ESS, and draw for longer. The usual causes are a "
        "variable that another step moves and that the data cannot tell from the path, and a link "
        "with a flat stretch."
    )


def _culprits(target: BlockTarget, misfit: Array) -> str:
    worst = np.argsort(-misfit)[:MOST_NAMED]
    worst = worst[misfit[worst] >= 0.1 * misfit[worst[0]]]
    named = [name for state in worst for name in target.observations_of(state)]
    return f"The observations that its proposals fit worst: {', '.join(named[:MOST_NAMED])}."


@in_place
def _note(sums: Array, travel: Array, h: Array, moved: np.ndarray, log_ratio: Array) -> None:
    """``travel`` has a few states' count, last value, mean, squared deviations and jumps."""
    for t in range(moved.size):
        sums[0, t] += moved[t]
        sums[1, t] += abs(log_ratio[t]) if abs(log_ratio[t]) < 1e6 else 1e6
    followed = travel.shape[1]
    for k in range(followed):
        x = h[k * (h.size - 1) // (followed - (followed > 1))]
        count, last, mean = travel[0, k] + 1, travel[1, k], travel[2, k]
        travel[0, k], travel[1, k], travel[2, k] = count, x, mean + (x - mean) / count
        travel[3, k] += (x - mean) * (x - travel[2, k])
        travel[4, k] += (x - last) ** 2 if count > 1 else 0.0
