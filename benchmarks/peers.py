"""Effective draws a second, beside the peers: ``python -m benchmarks.peers [table]``."""

import argparse

from scipy.stats import gmean

from benchmarks import cases
from benchmarks.runs import MIXED, has_stochvol, measure
from benchmarks.tables import number, print_table

NUTPIE = ("nutpie centred", "nutpie non-centred")
METROPOLIS = "ums + Metropolis"
SHORT, LONG = 25, 120  # seconds for nutpie. The second form gets LONG if the first has not mixed.


def one_case(case, effort):
    """Each sampler's result. Ours run right after the peers of their ratios, as speeds drift."""

    def run(sampler, draws, tune=1000):
        results[sampler] = measure(case, sampler, int(effort * draws), tune)

    results, returns = {}, case in ("USD", "DKK")
    run(NUTPIE[0], SHORT, tune=300)
    run(NUTPIE[1], SHORT if results[NUTPIE[0]]["ess"] >= MIXED else LONG, tune=300)
    run("ums", 20_000)
    if not returns:
        run(METROPOLIS, 20_000)
    elif has_stochvol():
        run("stochvol", 30_000)
    run("slice", 10_000)
    return results


def headline(effort):
    results = {
        (case, sampler): result
        for case in cases.HEADLINE
        for sampler, result in one_case(case, effort).items()
    }
    samplers = ["ums", METROPOLIS, *NUTPIE, "slice", "stochvol"]

    def table(title, cell):
        rows = [
            [
                sampler,
                *(
                    cell(results[c, sampler]) if (c, sampler) in results else ""
                    for c in cases.HEADLINE
                ),
            ]
            for sampler in samplers
        ]
        print_table([title, *cases.HEADLINE], rows)

    table("ESS/s (ESS)", lambda result: f"{number(result['rate'])} ({number(result['ess'])})")
    table("compile, s", lambda result: f"{result['compile']:.1f}")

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
        (f"{METROPOLIS} / nutpie", ratios(METROPOLIS, NUTPIE)),
        ("ums / stochvol", ratios("ums", ["stochvol"])),
    ):
        if found:
            cells = [number(found[case]) + "×" if case in found else "" for case in cases.HEADLINE]
            rows.append([label, *cells, number(gmean(list(found.values()))) + "×"])
    print_table(["", *cases.HEADLINE, "geometric mean"], rows)


def ticks(effort):
    """No peer comes near mixing on these."""
    (case,) = cases.TICKS
    found = measure(case, "ums, 2 chains", int(1000 * effort), tune=400)
    row = [number(found[key]) for key in ("ess", "rate", "process", "megabytes")]
    header = ["worst ESS", "ESS/s", "process, s", "peak MB", "worst R-hat"]
    print_table(header, [[*row, f"{found['rhat']:.3f}"]])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (headline, ticks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, default="headline")
    parser.add_argument(
        "--effort", type=float, default=1.0, help="a factor on the lengths of the runs"
    )
    options = parser.parse_args()
    tables[options.table](options.effort)
