"""Effective draws a second, beside the peers: ``python -m benchmarks.peers [table]``."""

import argparse

from scipy.stats import gmean

from benchmarks import cases
from benchmarks.runs import has_stochvol, measure
from benchmarks.tables import number, print_table

NUTPIE = ("nutpie centred", "nutpie non-centred")
METROPOLIS = ("ums + Metropolis", "ums + Metropolis, tune 4,000")
STABLE_ESS, LONGEST_RUN = 600, 180  # the better form of nutpie runs again, for about one of these
SLOW_CENTRED = 3.0  # ESS/s. The non-centred form, whose draws are costly, is tried below it.


def one_case(case, effort):
    """Each sampler's result. Ours run right after the peers of their ratios, as speeds drift."""

    def run(sampler, draws, tune=1000):
        results[sampler] = measure(case, sampler, int(effort * draws), tune)

    results, returns = {}, case in ("USD", "DKK")
    pilots = {NUTPIE[0]: (5000, 1000), NUTPIE[1]: (500, 300)}
    for sampler, lengths in pilots.items():
        run(sampler, *lengths)
    best = max(NUTPIE, key=lambda sampler: results[sampler]["rate"])
    pilot = results[best]
    factor = min(STABLE_ESS / pilot["ess"], effort * LONGEST_RUN / pilot["seconds"])
    if factor > 1:
        run(best, factor * sum(pilots[best]), pilots[best][1])
    if not returns:
        run(METROPOLIS[0], 40_000)
        run(METROPOLIS[1], 40_000, tune=4000)
    run("ums", 20_000)
    if returns and has_stochvol():
        run("stochvol", 40_000)
    run("ums, 4 chains", 1000 / effort)
    run("PyMC NUTS", 500, tune=300)
    run("slice", 20_000)
    return results


def headline(effort):
    results = {
        (case, sampler): result
        for case in cases.HEADLINE
        for sampler, result in one_case(case, effort).items()
    }
    samplers = ["ums", *METROPOLIS, "ums, 4 chains", *NUTPIE, "PyMC NUTS", "slice", "stochvol"]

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
        *((f"{sampler} / nutpie", ratios(sampler, NUTPIE)) for sampler in METROPOLIS),
        ("ums / stochvol", ratios("ums", ["stochvol"])),
    ):
        if found:
            cells = [number(found[case]) + "×" if case in found else "" for case in cases.HEADLINE]
            rows.append([label, *cells, number(gmean(list(found.values()))) + "×"])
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
            f"{r['rhat']:.3f}" if "rhat" in r else "",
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
