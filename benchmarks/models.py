"""A file of models beside nutpie: ``python -m benchmarks.models FILE [group or name ...]``.

The file has dictionaries, such as ``LAWS``, from names to functions that return a model. Both
samplers get each model as it is written. Each model runs in a process of its own.
"""

import argparse
import json
import logging
import runpy
import subprocess
import sys
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm
from scipy.stats import gmean

import pymc_ums as ums
from benchmarks.runs import MIXED, QUIET, SHORTEST_RUN, columns, stochvol_draws, until_mixed
from benchmarks.tables import number, print_table

GROUPS = ("LAWS", "SPELLINGS", "VECTORS", "VARYING", "FAMILIES")
MOST_COLUMNS = 8  # of a long variable
TUNE = 500


def summary(posterior, model, seconds):
    """Of every parameter, and of a few elements of each path."""
    parts = [columns(posterior, [rv.name]) for rv in model.free_RVs]
    parts = [x[..., :: -(-x.shape[-1] // MOST_COLUMNS)] for x in parts]
    each = [x for x in np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)]
    ess = [float(az.ess(x)) if np.ptp(x) else np.inf for x in each]
    worst = min(ess) if min(ess) < np.inf else 1.0
    moments = {"mean": [x.mean() for x in each], "sd": [x.std() for x in each], "each": ess}
    return moments | {"ess": worst, "factor": each[0].size / worst, "rate": worst / seconds}


def ours(model, draws):
    """At least so many draws, and more while the run is shorter than `SHORTEST_RUN`."""
    clock = []

    def stop(draw, **_):
        clock[:] = clock or [time.perf_counter()]
        if draw.draw_idx >= TUNE + draws and time.perf_counter() - clock[0] > SHORTEST_RUN:
            raise KeyboardInterrupt

    began = time.process_time()
    step = ums.UnifiedMixtureStep(model=model)
    built = time.process_time()
    names = [rv.name for rv in model.free_RVs]
    options = {"step": step, "model": model, "chains": 1, "var_names": names, "callback": stop}
    trace = pm.sample(max(draws, 20_000), tune=TUNE, **options, **QUIET)
    seconds = trace.posterior.attrs["sampling_time"]
    return summary(trace.posterior, model, seconds) | {"build": built - began}, trace.posterior


def nutpie_from(model, start, patience):
    """From our last draw, for 300 tuning draws and then until it has mixed, or lost patience."""
    import nutpie

    began = time.process_time()
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    built = {"build": time.process_time() - began}
    trace, seconds = until_mixed(compiled, lambda x: summary(x, model, 1.0)["ess"], MIXED, patience)
    return (
        summary(trace, model, seconds) if trace is not None else {"ess": 0, "rate": np.nan}
    ) | built


def one(build, draws, patience):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    model = build()
    found, posterior = ours(model, draws)
    last = {rv: np.asarray(posterior[rv.name])[0, -1] for rv in model.free_RVs}
    result = {"ums": found} | ({"nutpie": nutpie_from(model, last, patience)} if patience else {})
    if patience and type(model["y"].owner.op).__name__ == "LeveragedReturnRV":
        y = model.rvs_to_values[model["y"]].data
        if (peer := stochvol_draws(y, int(patience * 500), 1000, leverage=True)) is not None:
            each = [float(az.ess(x[None])) for x in peer[0].T]
            moments = {"mean": [*peer[0].mean(axis=0)], "sd": [*peer[0].std(axis=0)], "each": each}
            rate = {"ess": min(each), "rate": min(each) / peer[1]}
            result["stochvol"] = moments | rate | {"of": [0, 1, 2, -1]}  # our columns for its own
    return result


def largest_gap(a, b):
    """Between the two samplers' means, in Monte Carlo standard errors."""
    a = {key: np.array(a[key])[b.get("of", ...)] for key in ("mean", "sd", "each")}
    errors = sum(np.square(x["sd"]) / np.maximum(x["each"], 1) for x in (a, b))
    return np.max(np.abs(np.subtract(a["mean"], b["mean"])) / np.sqrt(errors + 1e-24))


def report(results):
    """A peer that has not mixed gives only a bound: its ESS in that time was below `MIXED`."""
    rows, ratios = [], []
    for name, result in results.items():
        own = result["ums"]
        if len(result) == 1:
            rows.append([name, f"{own['factor']:.1f}", number(own["rate"]), *[""] * 4])
        for peer, theirs in list(result.items())[1:]:
            ess, mixed = theirs["ess"], theirs["ess"] >= MIXED
            ratio = own["rate"] / theirs["rate"] * min(ess / MIXED, 1)
            ratios += [ratio] * (peer == "nutpie" and mixed)
            rows.append(
                [
                    name if peer == "nutpie" else f"{name}, beside {peer}",
                    f"{own['factor']:.1f}",
                    number(own["rate"]),
                    f"{number(theirs['rate'])} ({number(ess)})" if ess else "still tuning",
                    f"{'' if mixed else '> '}{number(ratio)}×" if ess else "",
                    f"{largest_gap(own, theirs):.1f}" if "mean" in theirs else "",
                    f"{own['build']:.1f} / {theirs['build']:.1f}" if "build" in theirs else "",
                ]
            )
    header = ["model", "worst IF", "ESS/s", "peer's (ESS)", "ratio", "largest z", "build, s"]
    print_table(header, rows)
    if ratios:
        print(f"Geometric mean where nutpie mixed: {number(gmean(ratios))}×.", end="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("chosen", nargs="*", default=GROUPS)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--patience", type=float, default=120, help="seconds for a peer, or 0")
    parser.add_argument("--json", action="store_true", help="run one model in this process")
    options = parser.parse_args()
    groups = {key: value for key, value in runpy.run_path(options.file).items() if key in GROUPS}
    if options.json:
        (build,) = (
            group[options.chosen[0]] for group in groups.values() if options.chosen[0] in group
        )
        print(json.dumps(one(build, options.draws, options.patience)))
        sys.exit()
    for title, group in groups.items():
        results = {}
        for name in (x for x in group if {title, x} & set(options.chosen)):
            command = [sys.executable, "-m", "benchmarks.models", options.file, name, "--json"]
            command += [f"--draws={options.draws}", f"--patience={options.patience}"]
            done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
            if not done.returncode:
                results[name] = json.loads(done.stdout.splitlines()[-1])
            print(name, json.dumps(results.get(name, "failed")), file=sys.stderr, flush=True)
        if results:
            print(title, end="\n\n")
            report(results)
