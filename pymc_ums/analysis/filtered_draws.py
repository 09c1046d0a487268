"""Draws of a block's states, each given the observations up to its own time."""

import warnings

import numpy as np

from pymc_ums.analysis.block_filter import DEGENERATE, BlockFilter
from pymc_ums.analysis.curves import Affine
from pymc_ums.analysis.draws import Draws
from pymc_ums.analysis.particles.passes import Pass
from pymc_ums.analysis.variables import Variables, unsupported
from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.structure import Structure
from pymc_ums.reading.vector.membership import Block

TASK = "filter"
KEPT = 2000  # draws of each state, from all draws of the parameters
FEWEST, SURPLUS = 256, 4  # particles, and their number for each draw that is kept


def filtered_draws(
    variables: Variables,
    structure: Structure,
    affine: Affine,
    chosen: Draws,
    rng: np.random.Generator,
) -> Array:
    """(draws, elements) of a curve. A row is no path: each element has its own condition."""
    path, name = affine.path, variables.shown(affine.path)
    block = structure
    if not isinstance(block, Block):  # so that its refusal says what ties it to other paths
        block = next(x for x in variables.blocks if path in x.members)
    one = BlockFilter(variables, block, TASK, path)
    reader, value = one.reader, variables.model.rvs_to_values[path]
    if reader.states.sums[value]:
        reason = "the filter holds only the running sum that the model takes of it"
        raise unsupported(TASK, name, f"{reason}. Use filtered=False")
    numbers = reader.states.numbers[value].ravel()
    order = np.argsort(reader.schedule.place[numbers])
    slots, places = reader.schedule.slots(numbers[order]), reader.schedule.place[numbers[order]]
    position, count = np.argsort(order)[affine.states], -(-KEPT // chosen.size)

    found, fewest = [], []
    for draw in chosen.each(variables.parameter_shapes, f"Filtering {name}"):
        if (prepared := one.prepare(one.unconstrain(draw))) is None:
            raise ValueError(f"A draw is out of range for '{name}'. Give the fitted model.")
        each = Pass(*prepared[:3], max(FEWEST, SURPLUS * count), rng)
        with np.errstate(all="ignore"):
            states = each.filtered(reader.slots, slots, places, count)
        offset, slope = affine.columns(draw)
        found.append(offset + slope * states[:, position])
        fewest.append(each.fewest)
    if (few := np.quantile(fewest, 0.1)) < DEGENERATE:
        warnings.warn(
            f"The particle filter of '{name}' has only {few:.0f} effective particles at the "
            "hardest observation, so its bands may be off there. Look for outliers.",
            stacklevel=3,
        )
    return np.concatenate(found)
