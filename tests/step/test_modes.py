"""Chains start far enough apart for R-hat to see a second mode, and only if there is one."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums
from benchmarks.cases import simulate
from pymc_ums.core.tuning import warm_start
from tests.core.toy import Toy

QUIET = {"progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def loadings():
    """Only its prior tells the two signs of a loading apart. Another step goes first."""
    h = pm.draw(ums.LatentAR1.dist(0, 0.9, 0.3, shape=200), random_seed=0)
    y = np.random.default_rng(0).poisson(np.exp(2 + h))
    with pm.Model() as model:
        loading = pm.Normal("loading", pm.Data("prior_mean", 0.3), 0.7)
        level, h = pm.Normal("level", 2, 0.1), ums.LatentAR1("h", 0, 0.9, 0.3, shape=200)
        pm.Poisson("y", pm.math.exp(level + loading * h), observed=y)
        steps = [pm.Slice([level]), ums.UnifiedMixtureStep([h, loading])]

    def sample(prior_mean, cores):
        pm.set_data({"prior_mean": prior_mean}, model=model)
        seed = np.random.default_rng(0).spawn(2)[1]
        options = {"step": steps, "model": model, "cores": cores, "random_seed": seed}
        trace = pm.sample(60, tune=100, chains=2, discard_tuned_samples=False, **options, **QUIET)
        return np.hstack([trace.warmup_posterior["loading"], trace.posterior["loading"]])

    return sample


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.slow
def test_the_second_chain_finds_a_mode_of_a_third_the_mass(loadings, cores):
    draws = loadings(0.3, cores)[:, :10]  # later on, a long step may rightly cross to the other
    assert np.sign(draws.mean(axis=1)).tolist() == [1, -1]
    assert az.rhat(draws) > 1.2


def test_it_does_not_stay_in_a_negligible_one(loadings):
    assert loadings(3.0, 1)[:, 100:].min() > 0


def test_a_climb_towards_a_known_mode_ends_early(monkeypatch):
    y = simulate("gamma", 2.0, n=300)[None]
    target, rounds = Toy(y, [(-5, 5), (-1, 1), (0, 2), (0, 10)]), []
    own, ascend = [target.layout.shared[None]], warm_start.ascend
    monkeypatch.setattr(warm_start, "ascend", lambda *a, **k: rounds.append(0) or ascend(*a, **k))
    with np.errstate(all="ignore"):
        first = warm_start.warm_start(target, target.default, own, True)
        whole = len(rounds)
        assert warm_start.warm_start(target, target.default + 1, own, True, first) is first
        assert len(rounds) - whole < whole / 2
        lower = first._replace(values=first.values + 3, height=first.height - 100)
        found = warm_start.warm_start(target, target.default + 1, own, True, lower)
    assert found.height == pytest.approx(first.height, abs=0.1)
