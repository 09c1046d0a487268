"""Time the grid filter on IBM, and `fit_many` on one and two Dask workers.

Run ``python -m benchmarks.analysis`` on an idle machine with at least two cores.
"""

import argparse
import logging
import time
from functools import partial

import pymc as pm
import xarray as xr
from distributed import LocalCluster

import pymc_ums as ums
from benchmarks import cases

MODEL = partial(cases.standard_model, "weibull")
SETTINGS = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}


def time_filter(draws):
    """Seconds for posterior draws, with the reading of the model but not Numba's compilation."""
    with cases.HEADLINE["IBM"]():
        idata = pm.sample(
            draws,
            tune=300,
            chains=1,
            step=ums.UnifiedMixtureStep(),
            var_names=["mu", "phi", "sigma", "shape"],
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        ums.predictive_log_likelihood(idata, draws=1)
        start = time.perf_counter()
        ums.predictive_log_likelihood(idata, progressbar=False)
        return time.perf_counter() - start


def time_cluster(workers, series):
    """Seconds on a new cluster, with each worker's imports and compilation, and the draws."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        ) as cluster,
        cluster.get_client() as client,
    ):
        start = time.perf_counter()
        fits = ums.fit_many(MODEL, series, client=client, **SETTINGS)
        seconds = time.perf_counter() - start
    if fits.errors:
        raise RuntimeError(next(iter(fits.errors.values())))
    return seconds, xr.concat([x.posterior["phi"] for x in fits.results.values()], "series")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="for the filter; 0 skips it")
    parser.add_argument("--series", type=int, default=100, help="for Dask; 0 skips it")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []
    if arguments.draws:
        task = f"`predictive_log_likelihood`, {arguments.draws:,} draws, IBM (n = 3,534)"
        present = (cases.DATA / "ibm_adjusted_durations.csv").exists()
        rows.append((task, f"{time_filter(arguments.draws):.1f} s" if present else "no data"))
    if arguments.series:
        series = [cases.simulate("weibull", seed=seed) for seed in range(arguments.series)]
        ums.fit_many(MODEL, series[:1], cores=1, **SETTINGS)  # fills the caches on disk
        (one, first), (two, second) = (time_cluster(workers, series) for workers in (1, 2))
        length = "{tune} + {draws} draws".format(**SETTINGS)
        task = f"`fit_many`, {len(series)} series (n = 1,000), {length}"
        rows += [
            (f"{task}, one Dask worker", f"{one:.1f} s"),
            ("the same, two workers", f"{two:.1f} s"),
            ("speed-up", f"{one / two:.2f}×"),
            ("identical draws", "yes" if first.equals(second) else "no"),
        ]
    print("| task | result |\n| --- | --- |")
    print("\n".join(f"| {task} | {result} |" for task, result in rows))


if __name__ == "__main__":
    main()
