"""Place the probes of a joint move, and learn how far their readings shift its proposal."""

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximator
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.probes import Probes
from pymc_ums.core.moves.proposals import GUARD_SCALE
from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array

TRIALS = 20  # draws of the innovations
WORTHWHILE = (0.25, 0.45, 0.6)
"""For each further pair: the sd over u of the log density's slope, per posterior sd."""
LARGEST_PROBED = 200_000  # states. Beyond it, the probes' approximations take too much memory.
FEWEST_READINGS = 40
LIMIT = 4.0  # in sds of a reading


def place(
    rng: np.random.Generator, approximator: Approximator, block: Block, typical: Array
) -> Probes | None:
    """Along the directions in which the slope changes most with u. None if it changes little."""
    size, root = approximator.target.marks.size, block.proposal.roots[0, 0] / GUARD_SCALE
    if len(block.index) > 1 or size > LARGEST_PROBED:
        return None
    steps = np.zeros((len(root), typical.size))
    steps[:, block.index[0]] = root.T
    if block.followers.size:
        steps[:, block.followers] = (block.carry @ root).T
    draws = [noise.normals(rng, size) for _ in range(TRIALS)]

    def heights(values: Array) -> Array:
        approximation = approximator.at(values)
        return np.array([approximation.colour(u).log_density.sum() for u in draws])

    slopes = np.array([heights(typical + step) for step in steps]) - heights(typical)
    if not np.isfinite(slopes).all():
        return None
    sizes, directions = np.linalg.eigh(np.atleast_2d(np.cov(slopes)))
    pairs = sum(size > least**2 for size, least in zip(sizes[::-1], WORTHWHILE, strict=False))
    if not pairs:
        return None
    ends = typical + (directions.T[::-1][:pairs] @ steps)[:, None] * np.array([[1.0], [-1.0]])
    nothing = np.zeros(pairs)
    return Probes(ends, np.zeros((0, pairs)), 0, nothing, nothing, np.zeros((pairs, len(root))))


def note(probes: Probes, reading: Array) -> Probes:
    """Keep one sweep's reading."""
    readings, taken = probes.readings, probes.taken
    if taken == len(readings):
        readings = np.pad(readings, [(0, max(taken, FEWEST_READINGS)), (0, 0)])
    readings[taken] = reading
    return Probes(probes.ends, readings, taken + 1, *probes[3:])


def refit(probes: Probes, block: Block, draws: Array) -> tuple[Probes, Array]:
    """Regress the block's coordinates in the latest ``draws`` on the readings.

    Also return the draws for which there are readings, less their shifts.
    """
    count = min(probes.taken, len(draws))
    if count < FEWEST_READINGS:
        return probes, draws
    readings, draws = probes.readings[probes.taken - count : probes.taken], draws[-count:].copy()
    usual = np.median(readings, axis=0)
    limit = LIMIT * np.quantile(np.abs(readings - usual), 0.68, axis=0)
    design = np.column_stack([np.clip(readings - usual, -limit, limit), np.ones(count)])
    pull = np.linalg.lstsq(design, draws[:, block.index[0]], rcond=None)[0][:-1]
    draws[:, block.index[0]] -= design[:, :-1] @ pull
    return probes._replace(usual=usual, limit=limit, pull=np.ascontiguousarray(pull)), draws


def finished(probes: Probes | None) -> Probes | None:
    """Without the readings; None if there were too few to learn from."""
    if probes is None or not probes.pull.any():
        return None
    return probes._replace(readings=probes.readings[:0].copy(), taken=0)
