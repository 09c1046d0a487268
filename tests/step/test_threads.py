import multiprocessing

import numpy as np
import pymc as pm
import pytest
from threadpoolctl import ThreadpoolController

import pymc_ums as ums
from pymc_ums.core.hamiltonian import metric_fit, trajectories

POOLS = ThreadpoolController().select(internal_api="openblas")


def threads():
    return max(pool.num_threads for pool in POOLS.lib_controllers)


@pytest.mark.skipif(not POOLS.lib_controllers, reason="only OpenBLAS is limited")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_refits_and_forked_chains_use_one_thread_and_give_the_others_back(monkeypatch):
    with pm.Model() as model:
        level = (pm.HalfNormal("s") * pm.StudentT("z", 4, shape=30)).cumsum()
        pm.Normal("y", level, observed=np.sin(np.arange(30)))
        step = ums.UnifiedMixtureStep(rng=0)
    seen = {}

    def watch(module, name):
        def watched(*arguments, function=getattr(module, name)):  # noqa: B008
            seen[name] = threads()
            return function(*arguments)

        monkeypatch.setattr(module, name, watched)

    def run():
        point = model.initial_point()
        seen.clear()
        for _ in range(6):
            point, _ = step.step(point)
        return seen | {"after": threads()}

    watch(metric_fit, "fit")
    watch(trajectories, "travel")
    fork = multiprocessing.get_context("fork")
    results = fork.Queue()
    with POOLS.limit(limits=2):
        assert run() == {"fit": 1, "travel": 2, "after": 2}
        step.reset_tuning()
        child = fork.Process(target=lambda: results.put(run()))
        child.start()
        assert results.get(timeout=300) == {"fit": 1, "travel": 1, "after": 2}
        child.join()
