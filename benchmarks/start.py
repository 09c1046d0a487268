"""The README's first example, from ``import`` to the trace: ``python -m benchmarks.start``."""

import os
import re
import subprocess
import sys
import tempfile
import time

from benchmarks.runs import ROOT
from benchmarks.tables import print_table

# What any step method must wait for: the imports, PyMC's loop and trace, and ArviZ's checks.
IDLE = """
class Idle(pm.step_methods.compound.BlockedStep):
    stats_dtypes = [{}]

    def __init__(self):
        self.vars = pm.modelcontext(None).value_vars

    def step(self, point):
        return {name: rng.standard_normal(x.shape) for name, x in point.items()}, [{}]
"""


def seconds(code, caches):
    settings = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    began = time.perf_counter()
    command = [sys.executable, "-c", code]
    subprocess.run(command, env=os.environ | settings, check=True, capture_output=True)
    return time.perf_counter() - began


def cold_and_warm(code):
    with tempfile.TemporaryDirectory() as caches:
        return seconds(code, caches), min(seconds(code, caches) for _ in range(2))


if __name__ == "__main__":
    ours = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    step, imported = "step=ums.UnifiedMixtureStep()", "import pymc_ums as ums"
    theirs = ours.replace(step, "nuts_sampler='nutpie'").replace(imported, "")
    idle = ours.replace(step, "step=Idle()").replace(imported, IDLE)
    found = zip(("empty", "warm"), *map(cold_and_warm, (ours, theirs, idle)), strict=True)
    rows = [
        [name, f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.2f}", f"{c:.1f} s"] for name, a, b, c in found
    ]
    print_table(["caches", "ours", "nutpie", "ratio", "a step that does nothing"], rows)
