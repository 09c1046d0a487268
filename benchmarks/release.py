"""Today's code beside a released commit: ``python -m benchmarks.release [table ...]``."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from scipy.stats import gmean

from benchmarks import cases
from benchmarks.runs import MIXED, ROOT, measure
from benchmarks.tables import number, print_table


def exported(commit):
    """A folder that holds the package of that commit. It is kept, with what Numba compiles."""
    folder = Path(tempfile.gettempdir(), f"pymc-ums-{commit}")
    if not folder.exists():
        command = ["git", "archive", commit, "pymc_ums"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        folder.mkdir()
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    return folder


def both(old, *run):
    return [measure(*run, package=package) for package in (ROOT, old)]


def ratio_row(label, ratios):
    return [label, *(f"{x:.2f}" for x in ratios), f"{gmean(ratios):.2f}"]


def headline(old):
    both(old, "Weibull 1", "ums", 100, 100)  # so that nothing is compiled while the clock runs
    long = [both(old, case, "ums", 20_000) for case in cases.HEADLINE]
    usual = [both(old, case, "ums, 4 chains", 1000) for case in cases.HEADLINE]

    def row(label, results, key):
        return [label, *(" / ".join(number(x[key]) for x in pair) for pair in results), ""]

    rows = [
        row("ESS/s", long, "rate"),
        ratio_row("ratio", [new["rate"] / old["rate"] for new, old in long]),
        row("worst IF", long, "factor"),
        row("four chains: seconds", usual, "seconds"),
        ratio_row("ratio", [new["seconds"] / old["seconds"] for new, old in usual]),
        row("four chains: ESS", usual, "ess"),
    ]
    print_table(["today / released", *cases.HEADLINE, "geometric mean"], rows)


def metropolis(old):
    """With the shape left to that step."""
    names = [name for name in cases.HEADLINE if name not in ("USD", "DKK")]
    pairs = [both(old, name, "ums + Metropolis", 10_000) for name in names]
    rates = [" / ".join(number(x["rate"]) for x in pair) for pair in pairs]
    ratios = ratio_row("ratio", [new["rate"] / old["rate"] for new, old in pairs])
    print_table(["beside Metropolis", *names, "geometric mean"], [["ESS/s", *rates, ""], ratios])


def one_case(case, *run, seeds=1):
    def table(folder):
        rows, ratios = [], []
        for seed in range(seeds):
            new, old = both(folder, case, *run, seed)
            cells = [f"{number(x['rate'])} ({number(x['ess'])})" for x in (new, old)]
            share = min(old["ess"] / MIXED, 1)  # if it has not mixed, the ratio is a bound
            ratios.append(share * new["rate"] / old["rate"])
            ratio = "> " * (share < 1) + number(ratios[-1]) + "×"
            rows.append([f"{case}, seed {seed}", *cells, ratio])
        rows += [["geometric mean", "", "", number(gmean(ratios)) + "×"]] * (seeds > 1)
        print_table(["ESS/s (ESS)", "today", "released", "ratio"], rows)

    return table


if __name__ == "__main__":
    tables = {
        "headline": headline,
        "metropolis": metropolis,
        "ticks": one_case("IBM ticks", "ums", 1000, 400, seeds=3),
        "two-factors": one_case("IBM, two factors", "ums", 1500, 300),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--commit", default="c155056")
    options = parser.parse_args()
    for name in options.tables:
        tables[name](exported(options.commit))
