"""Effective draws a second, beside the peers: ``python -m benchmarks.peers [table]``."""

import argparse

from scipy.stats import gmean

from benchmarks import cases
from benchmarks.runs import has_stochvol, measure
from benchmarks.tables import number, print_table

NUTPIE = ("nutpie centred", "nutpie non-centred")
SLOW_CENTRED = 3.0  # ESS/s. The non-centred form, whose draws are costly, is tried below it.


def headline(effort):
    draws = {"ums": 20_000, "ums + Metropolis": 40_000, "ums, 4 chains": 1000}
    draws |= {NUTPIE[0]: 5000, NUTPIE[1]: 1000, "PyMC NUTS": 500, "slice": 20_000}
    draws |= {"stochvol": 20_000} if has_stochvol() else {}
    results = {}
    for case in cases.HEADLINE:
        returns = case in ("USD", "DKK")
        skipped = "ums + Metropolis" if returns else "stochvol"
        for sampler in (name for name in draws if name != skipped):
            count = draws[sampler] if "chains" in sampler else int(effort * draws[sampler])
            results[case, sampler] = measure(
                case, sampler, count, 300 if count <= 1000 and "ums" not in sampler else 1000
            )

    def table(title, cell):
        rows = [
            [
                sampler,
                *(
                    cell(results[c, sampler]) if (c, sampler) in results else ""
                    for c in cases.HEADLINE
                ),
            ]
            for sampler in draws
        ]
        print_table([title, *cases.HEADLINE], rows)

    table("ESS/s (ESS)", lambda result: f"{number(result['rate'])} ({number(result['ess'])})")
    table(
        "compile / process, s", lambda result: f"{result['compile']:.1f} / {result['process']:.0f}"
    )

    def ratios(ours, theirs):
        return {
            case: results[case, ours]["rate"] / max(results[case, peer]["rate"] for peer in theirs)
            for case in cases.HEADLINE
            if (case, ours) in results and (case, theirs[0]) in results
        }

    rows = [
        ["worst IF of ums", *(f"{results[c, 'ums']['factor']:.1f}" for c in cases.HEADLINE), ""]
    ]
    for label, found in (
        ("ums / nutpie", ratios("ums", NUTPIE)),
        ("ums + Metropolis / nutpie", ratios("ums + Metropolis", NUTPIE)),
        ("ums / stochvol", ratios("ums", ["stochvol"])),
    ):
        if found:
            cells = [f"{found[case]:.0f}×" if case in found else "" for case in cases.HEADLINE]
            rows.append([label, *cells, f"{gmean(list(found.values())):.0f}×"])
    print_table(["", *cases.HEADLINE, "geometric mean"], rows)


def families(effort):
    rows = []
    for case in cases.FAMILIES:
        ours = measure(case, "ums", int(4000 * effort))
        theirs = [measure(case, NUTPIE[0], int(2000 * effort), tune=300)]
        if theirs[0]["rate"] < SLOW_CENTRED:
            theirs.append(measure(case, NUTPIE[1], int(500 * effort), tune=200))
        best = max(theirs, key=lambda result: result["rate"])
        peer = f"{number(best['rate'])} ({number(best['ess'])})"
        ratio = number(ours["rate"] / best["rate"]) + "×"
        rows.append([case, f"{ours['factor']:.1f}", number(ours["rate"]), peer, ratio])
    print_table(["family", "worst IF", "ESS/s", "nutpie's ESS/s (ESS)", "ratio"], rows)


def ticks(effort):
    (case,) = cases.TICKS
    results = {"ums, 2 chains": measure(case, "ums, 2 chains", int(1000 * effort), tune=400)}
    results[NUTPIE[0]] = measure(case, NUTPIE[0], int(100 * effort), tune=100)
    rows = [
        [
            name,
            *(number(r[key]) for key in ("ess", "rate", "process", "megabytes")),
            f"{r.get('rhat', float('nan')):.3f}",
        ]
        for name, r in results.items()
    ]
    print_table([case, "worst ESS", "ESS/s", "process, s", "peak MB", "worst R-hat"], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (headline, families, ticks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, default="headline")
    parser.add_argument(
        "--effort", type=float, default=1.0, help="a factor on the numbers of draws"
    )
    options = parser.parse_args()
    tables[options.table](options.effort)
