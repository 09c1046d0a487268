"""The distributions under PyMC's own samplers and predictive functions."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

from pymc_ums import ExponentialDuration, GammaDuration, LatentAR1, WeibullDuration

pytestmark = [
    pytest.mark.filterwarnings("error:Numba will use object mode"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
QUIET = {"progressbar": False, "random_seed": 0}
Y = np.array([1.0, 4.0, 2.0, 9.0])


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def resizable_model():
    with pm.Model(coords={"time": range(4)}) as model:
        data = pm.Data("data", Y, dims="time")
        h = LatentAR1("h", pm.Normal("mu"), 0.5, 0.3, dims="time")
        GammaDuration("y", h, 2.0, resolution=1.0, observed=data, dims="time")
    return model


def test_predictions_and_log_likelihood(uncompiled):
    with cloudpickle.loads(cloudpickle.dumps(resizable_model())):
        idata = pm.sample(5, tune=5, chains=1, step=pm.Metropolis(), **QUIET)
        pm.compute_log_likelihood(idata, progressbar=False)
        law = stats.gamma(2, scale=np.exp(idata.posterior["h"]) / 2)
        expected = np.log(law.sf(Y - 0.5) - law.sf(Y + 0.5))
        np.testing.assert_allclose(idata.log_likelihood["y"], expected, rtol=1e-10)

        pm.set_data({"data": np.ones(7)}, coords={"time": range(7)})
        assert pm.sample_prior_predictive(3).prior_predictive["y"].shape == (1, 3, 7)
        # PyMC 5 redraws a variable whose coordinates changed; PyMC 6 does so only on request.
        redraw = {} if pm.__version__.startswith("5.") else {"sample_vars": ["h", "y"]}
        predicted = pm.sample_posterior_predictive(idata, **redraw, **QUIET).posterior_predictive
        assert predicted["y"].shape == (1, 5, 7)


@pytest.mark.parametrize("gappy", [np.where(Y == 4, np.nan, Y), np.ma.masked_equal(Y, 4)])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_gaps_from_set_data_are_missing(gappy, mode, uncompiled):
    model = cloudpickle.loads(cloudpickle.dumps(resizable_model()))
    point = model.initial_point()
    terms = model.compile_logp(model.observed_RVs, sum=False, mode=mode)
    [complete] = terms(point)
    model.set_data("data", gappy)
    assert type(model["data"].get_value()) is np.ndarray
    np.testing.assert_array_equal(terms(point)[0], complete * [1, 0, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_matches_importance_sampling(sampler):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    y = np.array([0.0, np.nan, 3.0])
    with pm.Model():
        shape = pm.Uniform("shape", 1, 3)
        h = LatentAR1("h", 0.0, 0.6, 0.4, restart=[0, 0, 1])
        GammaDuration("a", h, shape, resolution=1.0, observed=y)
        WeibullDuration("b", h, shape, resolution=1.0, observed=y)
        ExponentialDuration("c", h, observed=y + 1)
        pm.Censored("d", GammaDuration.dist(h, shape), None, 2.0, observed=[2.0, 1.0, 2.0])
        options = {"chains": 2, "cores": 2, "mp_ctx": "spawn"} if sampler == "pymc" else {}
        idata = pm.sample(2000, nuts_sampler=sampler, **{"chains": 2} | options, **QUIET)

    rng = np.random.default_rng(0)
    cov = 0.25 * np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    mean = np.exp(rng.multivariate_normal(np.zeros(3), cov, 400_000))
    k = rng.uniform(1, 3, (len(mean), 1))
    gamma = stats.gamma(k, scale=mean / k)
    weibull = stats.weibull_min(k, scale=mean / special.gamma(1 + 1 / k))
    factors = [law.sf(y - 0.5) - law.sf(y + 0.5) for law in (gamma, weibull)]
    factors += [stats.expon.pdf(y + 1, scale=mean), np.where([1, 0, 1], gamma.sf(2), gamma.pdf(1))]
    weights = np.nanprod(factors, axis=(0, 2))
    references = {
        "h": np.log(mean),
        "shape": k[:, 0],
        "a_unobserved": np.round(gamma.rvs(random_state=rng)[:, [1]]),
    }
    for name, reference in references.items():
        draws = idata.posterior[name]
        error = draws.mean(("chain", "draw")).values - np.average(reference, 0, weights)
        assert np.all(np.abs(error) < 5 * pm.stats.mcse(idata, var_names=[name])[name].values)
    np.testing.assert_array_equal(idata.posterior["b_unobserved"] % 1, 0)
