"""Draw the missing observations, which the other moves integrate out."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable

from pymc_ums.reading.blocks import Block, Point
from pymc_ums.reading.graphs.questions import interpret

LOG_OF_SMALLEST = -708.0  # a positive draw can underflow to 0, whose log no step could use


class Imputer:
    """Draws variables on which nothing depends, from their law at a point."""

    def __init__(self, block: Block, leaves: Sequence[Variable]) -> None:
        model = block.model
        draws = []
        for rv in leaves:
            draw, transform = block.sampled_as(rv)
            if transform is not None:
                draw = transform.forward(draw, *draw.owner.inputs)
                draw = pt.where(pt.isinf(draw), -pt.sign(draw) * LOG_OF_SMALLEST, draw)
            draws.append(draw)
        draws = replace_rng_nodes(model.replace_rvs_by_values(draws))
        self._names = [model.rvs_to_values[rv].name for rv in leaves]
        self._inputs = [x.name for x in model.value_vars]
        self._rngs = find_rng_nodes(draws)
        self._function = interpret(model.value_vars, draws)

    def __call__(self, rng: np.random.Generator, point: Point) -> dict[str, np.ndarray]:
        reseed_rngs(self._rngs, int(rng.integers(2**63)))
        draws = self._function(*(point[name] for name in self._inputs))
        return dict(zip(self._names, draws, strict=True))
