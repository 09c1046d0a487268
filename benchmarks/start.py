"""The README's first example, from ``import`` to the trace: ``python -m benchmarks.start``."""

import os
import re
import subprocess
import sys
import tempfile
import time

from benchmarks.runs import ROOT
from benchmarks.tables import print_table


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
    theirs = ours.replace("step=ums.UnifiedMixtureStep()", "nuts_sampler='nutpie'")
    theirs = theirs.replace("import pymc_ums as ums", "")
    pairs = zip(("empty", "warm"), *map(cold_and_warm, (ours, theirs)), strict=True)
    rows = [[name, f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.2f}"] for name, a, b in pairs]
    print_table(["caches", "ours", "nutpie", "ratio"], rows)
