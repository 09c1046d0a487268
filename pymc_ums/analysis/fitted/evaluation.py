"""Evaluate parts of a model's graph on NumPy, and leave the model as it was."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_ums.reading.graphs.rewriting import substitute

ON_NUMPY = Mode(linker="py", optimizer="None")
"""Nothing to compile. FAST_COMPILE would merge products into one that NumPy has no loop for."""


def on_numpy(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    fixed: Mapping[Variable, Variable] | None = None,
    seed: int = 0,
) -> Any:
    """A function of ``inputs``, which may be random variables, with others ``fixed``.

    Any other random variable is drawn, from a seeded generator that is the function's own.
    """
    stand_ins = {x: x.type() for x in inputs}
    outputs = substitute(outputs, {**(fixed or {}), **stand_ins}, strict=True)
    own = {x: pytensor.shared(np.random.default_rng(0)) for x in find_rng_nodes(outputs)}
    return compile_graph(
        list(stand_ins.values()),
        substitute(outputs, own, strict=True),
        random_seed=seed,
        mode=ON_NUMPY,
        on_unused_input="ignore",
    )
