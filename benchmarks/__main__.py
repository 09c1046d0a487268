"""Measure the manual's tables, and write them into it. Or time the models that are named."""

import argparse
import time

from benchmarks import heuristics, paper, peers, scaling, start, tables, ticks

TABLES = {
    x.__name__: x
    for x in (
        *(peers.headline, peers.assorted, peers.general, peers.fields),
        *(scaling.scaling, ticks.ticks, start.start, heuristics.heuristics),
        *(paper.paper, paper.single_moves),
    )
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", default=list(TABLES), help=f"{', '.join(TABLES)}; or models"
)
parser.add_argument("--patience", type=float, default=0, help="CPU seconds for nutpie on a model")
options = parser.parse_args()
if models := [name for name in options.names if name not in TABLES]:
    print(peers.beside_nutpie(models, options.patience))
for name in (x for x in options.names if x in TABLES):
    began = time.monotonic()
    tables.write(name, text := TABLES[name]())
    print(f"{name}, in {time.monotonic() - began:.0f} s\n\n{text}\n", flush=True)
