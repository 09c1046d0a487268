"""Refuse NaN in the data where it would stop another step without a word.

Our step leaves such an observation out. Every other step evaluates the whole model's logp, which
PyMC's own laws then make NaN, so it would reject each move.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading import division
from pymc_ums.reading.blocks import Block
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.staging import DataFunction


def check_gaps(block: Block, own: Sequence[Variable], point: Mapping[str, np.ndarray]) -> None:
    """Raise a ValueError if the path's data hold NaN, and not only our steps are at work."""
    model = block.model
    others = [rv for rv in model.free_RVs if rv not in (*block.members, *own)]
    observed = [rv for rv in block.children if others and rv in model.observed_RVs]
    for rv in observed:
        gaps = np.isnan(Evaluator({})(model.rvs_to_values[rv]))
        if not gaps.any():
            continue
        logp = DataFunction(model.value_vars, model.logp(vars=[rv], sum=False))
        (density,) = logp(*(point[x.name] for x in model.value_vars))
        if np.isfinite(density[gaps] if density.shape == gaps.shape else density).all():
            continue
        ours = _of_other_paths(block)
        if frozen := [other for other in others if other not in ours]:
            names = ", ".join(f"'{other.name}'" for other in frozen)
            raise ValueError(
                f"The data of '{rv.name}' hold NaN at position {np.flatnonzero(gaps)[0]}. That "
                f"makes the model's logp NaN, so no other step could move {names}. Build the "
                "model with the NaN in `observed=` itself, not in pm.Data, and PyMC will impute it."
            )


def _of_other_paths(block: Block) -> set[Variable]:
    """The variables that only the steps of the model's other paths would move."""
    found = division.divide(block.model, block.model.free_RVs)
    if isinstance(found, UnsupportedModelError):
        return set()
    moved = [{*target.structure.members, *own} for target, own in found.parts]
    mine = set().union(*(x for x in moved if block.path in x))
    return set().union(*moved) - mine
