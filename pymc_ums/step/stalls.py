"""Notice a chain that has stalled after tuning, and find the observations at fault."""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, kernel
from pymc_ums.core.sampler.chain import DrawInfo
from pymc_ums.core.tuning.records import NOWHERE, AdaptiveTuning, Memory
from pymc_ums.reading.scalar_target import ScalarTarget
from pymc_ums.reading.vector.target import VectorTarget

WINDOW = 50  # draws
FEWEST_MOVES = 2  # of each state in a window
LOWEST_ACCEPTANCE = 0.005
MOST_NAMED = 5
MANY_SWEEPS = 12
SLOW, VERY_SLOW = 3.0, 8.0  # inefficiency factors: with many sweeps a draw, and with any number


class Watch(NamedTuple):
    """The draws of the current window."""

    warned: bool
    draws: int
    accepted: float  # the sum of the parameters' acceptance probabilities
    sums: Array  # by state: of its moves, and of its misfit


WARNED = Watch(True, 0, 0.0, np.zeros((2, 0)))


def watch(
    record: Watch | None,
    memory: Memory,
    target: ScalarTarget | VectorTarget,
    info: DrawInfo,
    rounds: int = 1,
) -> tuple[Watch | None, str | None]:
    """Note a draw. Also return a warning the first time that a window shows a stall."""
    if record is None:
        if message := _slow_mixing(memory, target, rounds):
            return WARNED, message
        record = Watch(False, 0, 0.0, np.zeros((2, target.marks.size)))
    if record.warned:
        return record, None
    accepted = float(info.parameter_acceptance) if info.parameter_acceptance >= 0 else 1.0
    record = Watch(False, record.draws + 1, record.accepted + accepted, record.sums)
    _add(record.sums, info.moved, info.log_ratio)
    if record.draws < WINDOW:
        return record, None
    moves, misfit = record.sums
    stuck, name = moves < FEWEST_MOVES, target.structure.path.name
    if stuck.any():
        what = f"{stuck.sum()} of the {stuck.size} states of '{name}' barely moved"
    elif record.accepted < LOWEST_ACCEPTANCE * WINDOW:
        what, stuck = f"the parameters of '{name}' barely moved", ~stuck
    else:
        return None, None
    adaptive = isinstance(memory.tuning, AdaptiveTuning)
    remedy = "Check the data, or tune for longer." if adaptive else "Use method='adaptive'."
    return WARNED, (
        f"UnifiedMixtureStep has stalled: {what} in {WINDOW} draws, so do not trust this chain. "
        f"{_culprits(target, np.where(stuck, misfit, 0.0))} {remedy}"
    )


def _slow_mixing(memory: Memory, target: ScalarTarget | VectorTarget, rounds: int) -> str | None:
    """A warning if tuning found a ridge that another step must cross, or mixed slowly itself."""
    if not isinstance(memory.tuning, AdaptiveTuning):
        return None
    findings, sweeps = memory.tuning.findings, rounds if rounds > 1 else memory.tuning.sweeps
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
        "If the data cannot tell two parameters apart, fix one or tighten its prior. If they are "
        "many, leave them out of the vars of UnifiedMixtureStep, and PyMC gives them to NUTS."
    )


def _culprits(target: ScalarTarget | VectorTarget, misfit: Array) -> str:
    worst = np.argsort(-misfit)[:MOST_NAMED]
    worst = worst[misfit[worst] >= 0.1 * misfit[worst[0]]]
    named = [name for state in worst for name in target.observations_of(state)]
    return f"The observations that its proposals fit worst: {', '.join(named[:MOST_NAMED])}."


@kernel
def _add(sums: Array, moved: np.ndarray, log_ratio: Array) -> None:
    for t in range(moved.size):
        sums[0, t] += moved[t]
        sums[1, t] += abs(log_ratio[t]) if abs(log_ratio[t]) < 1e6 else 1e6
