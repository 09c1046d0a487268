"""One sampler on one case, in a process of its own, so that nothing carries over."""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_ums as ums
from benchmarks import cases
from examples import slice_sampler

ROOT = Path(__file__).parents[1]
CASES = cases.HEADLINE | cases.TICKS | cases.TWO_FACTORS
MIXED, STABLE = 100, 400  # the ESS from which a ratio counts, and at which a peer may stop
SHORTEST_RUN = 5.0  # seconds
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
# The same priors as ours: sigma^2 ~ Gamma(0.5, 0.5) is sigma ~ HalfNormal(1).
STOCHVOL = """
arguments <- commandArgs(TRUE); y <- scan(arguments[1], quiet = TRUE); set.seed(1)
lever <- arguments[4] == "True"
seconds <- system.time(fit <- stochvol::svsample(
  y, draws = as.integer(arguments[2]), burnin = as.integer(arguments[3]), quiet = TRUE,
  priormu = c(0, 5), priorphi = c(1, 1), priorsigma = 1, priorrho = if (lever) c(1, 1) else NA,
  expert = list(correct_model_misspecification = lever), keeptime = "last"))[["elapsed"]]
write.table(fit$para[[1]][, c("mu", "phi", "sigma", if (lever) "rho")], arguments[1], FALSE,
  row.names = FALSE, col.names = FALSE)
cat(seconds)
"""


def measure(case, sampler, draws, tune=1000, seed=0, package=ROOT):
    """Seconds to compile, to sample and in all, and the worst parameter's ESS and R-hat.

    ``package`` is the folder from which to import pymc_ums. For nutpie, ``draws`` is the most
    seconds that it may take. The ``seed`` is that of ``pm.sample``.
    """
    command = [sys.executable, "-P", "-m", "benchmarks.runs", case, sampler]
    command += map(str, (draws, tune, seed))
    settings = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}
    began = time.perf_counter()
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=settings).stdout
    result = json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - began}
    result["rate"] = result["ess"] / result["seconds"]
    print(case, sampler, result, file=sys.stderr, flush=True)
    return result


def has_stochvol():
    command = ["Rscript", "-e", "library(stochvol)"]
    return shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0


def parameters(model):
    """What every sampler stores: all but the path."""
    return [rv.name for rv in model.free_RVs if rv.name not in ("h", "z", "fast")]


def columns(posterior, names):
    arrays = [np.asarray(posterior[name]) for name in names]
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1)


def in_pymc(case, sampler, draws, tune):
    model, options = CASES[case](), {"chains": 1}
    began = time.perf_counter()
    with model:
        if sampler == "ums":
            options["step"] = ums.UnifiedMixtureStep()
        elif sampler.startswith("ums + Metropolis"):
            own = [rv for rv in model.free_RVs if rv.name != "shape"]
            options["step"] = [ums.UnifiedMixtureStep(own), pm.Metropolis([model["shape"]])]
        else:
            options = {"chains": int(sampler.split()[1])}  # "ums, 4 chains"
        posterior = pm.sample(
            draws, tune=tune, var_names=parameters(model), **options, **QUIET
        ).posterior
    seconds = posterior.attrs["sampling_time"]
    return columns(posterior, parameters(model)), seconds, time.perf_counter() - began - seconds


def until_mixed(compiled, ess_of, aim, patience, tune=300):
    """nutpie's posterior and seconds, when its ESS has reached ``aim`` or its time is up."""
    import nutpie

    options = {"chains": 1, "seed": 1, "progress_bar": False, "blocking": False}
    running = nutpie.sample(compiled, draws=100_000, tune=tune, **options)
    seconds, ess, posterior, wait = 0.0, 0.0, None, SHORTEST_RUN
    while ess < aim and seconds < patience:
        clock = time.perf_counter()
        running.resume()
        try:
            trace = running.wait(timeout=min(wait, patience - seconds))
            return trace.posterior, seconds + time.perf_counter() - clock
        except TimeoutError:
            running.pause()
        seconds, trace = seconds + time.perf_counter() - clock, running.inspect()
        if "posterior" in trace and trace.posterior.sizes.get("draw", 0) >= 10:
            posterior, ess = trace.posterior, ess_of(trace.posterior)
        wait = seconds * np.clip(1.1 * aim / max(ess, 1) - 1, 0.2, 2)
    running.cancel()
    return posterior, seconds


def worst_ess(found):
    return min(float(az.ess(x)) for x in np.moveaxis(found, -1, 0))


def in_nutpie(case, sampler, patience, tune):
    """If it is still tuning when its time is up, it starts again with twice as long."""
    import nutpie

    model = CASES[case](centred=sampler == "nutpie centred")
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model, var_names=parameters(model))
    built, names = time.perf_counter(), parameters(model)
    posterior = None
    while posterior is None:
        posterior, seconds = until_mixed(
            compiled, lambda x: worst_ess(columns(x, names)), STABLE, patience, tune
        )
        patience *= 2
    return columns(posterior, names), seconds, built - began


def data_of(case):
    model = CASES[case]()
    law = model["y"].owner.op.name.split("_")[0]
    return law, model.rvs_to_values[model["y"]].data


def in_slice(case, sampler, draws, tune):
    law, y = data_of(case)
    start = [np.log(np.mean(y**2 if law == "normal" else y)), 0.9, 0.3, 1.0]
    began = time.perf_counter()
    slice_sampler.sample(law, y, start, draws=1, tune=0)
    built = time.perf_counter()
    found, _ = slice_sampler.sample(law, y, start, draws=draws, tune=tune)
    return found[None, :, : 3 if law == "normal" else 4], time.perf_counter() - built, built - began


def stochvol_draws(y, draws, tune, leverage=False):
    """And the seconds, or None if it is not installed. With leverage it makes its correction."""
    if not has_stochvol():
        return None
    with tempfile.TemporaryDirectory() as folder:
        file, script = Path(folder, "numbers"), Path(folder, "run.R")
        np.savetxt(file, y)
        script.write_text(STOCHVOL)
        command = ["Rscript", script, file, str(draws), str(tune), str(leverage)]
        seconds = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return np.loadtxt(file), float(seconds)


def in_stochvol(case, sampler, draws, tune):
    found, seconds = stochvol_draws(data_of(case)[1], draws, tune)
    return found[None], seconds, 0.0


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case, sampler, draws, tune, QUIET["random_seed"] = sys.argv[1:3] + [
        int(x) for x in sys.argv[3:]
    ]
    runners = {"nutpie": in_nutpie, "slice": in_slice, "stochvol": in_stochvol}
    found, seconds, compiling = runners.get(sampler.split()[0], in_pymc)(case, sampler, draws, tune)
    each = np.moveaxis(found, -1, 0)
    ess = worst_ess(found)
    result = {"ess": ess, "factor": each[0].size / ess, "seconds": seconds, "compile": compiling}
    if len(found) > 1:
        result["rhat"] = max(float(az.rhat(x)) for x in each)
    print(json.dumps(result | {"megabytes": cases.peak_megabytes()}))
