"""The cost of a gradient as a map grows, beside that of its sparse factor."""

import resource
import time
import tracemalloc

import numpy as np

from benchmarks import kinds, measure
from benchmarks.tables import number, table
from pymc_ums.core.hamiltonian import tuning
from pymc_ums.general.target import GeneralTarget

MAPS = {50: 7, 500: 22}  # regions, and the side of their lattice


def _peak():
    """Of this process, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _costs(regions):
    model = kinds.FIELDS["space_and_time"](side=MAPS[regions], regions=regions)
    target, rng = GeneralTarget(model, [x.name for x in model.free_RVs]), np.random.default_rng(0)
    posterior, start = target.posterior, target.pack(model.initial_point(), rng)
    y, seconds = posterior.coordinates(tuning.begin(rng, posterior, start, True)[1]), []
    for _ in range(200):
        began = time.process_time()
        posterior.at(y)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    copy = type(posterior)(posterior.layout, posterior.blueprints, [0] * 7)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    counts = np.concatenate([np.diff(x.pattern.start).astype(int) for x in copy.layers])
    operations, entries = counts @ (counts + 1) // 2, (counts + 1).sum()
    return operations, 1e3 * np.median(seconds), entries, held / 1e6, _peak()


def scaling():
    small, large = (measure.alone(_costs, regions) for regions in MAPS)
    names = "operations of the factor", "ms a gradient", "entries of the factor"
    names += "MB of a chain's arrays", "peak MB of the process"
    rows = [
        [name, number(a), number(b), f"{number(b / a)}×"]
        for name, a, b in zip(names, small, large, strict=True)
    ]
    return table(["regions × periods", *(f"{x} × 20" for x in MAPS), "growth"], rows)
