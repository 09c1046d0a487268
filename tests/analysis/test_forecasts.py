import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_ums as ums
from tests.analysis.reference import ar1_covariance, conditional, simulate_path, slow, trace
from tests.analysis.test_checks import FAMILIES, FAMILY_NAMES, censored, rounded

Y = np.array([0.7, 1.9, 0.2, 1.1, 3.0])
TINY = 1e-9  # a scale that makes the future certain


def close(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-6)


def test_each_draw_continues_from_its_own_state_with_future_regressors(tmp_path):
    with pm.Model(coords={"day": range(5)}) as model:
        x, level = pm.Data("x", np.c_[Y, -Y]), pm.Data("level", Y, dims="day")
        h = ums.LatentAR1("h", level, 0.5, TINY, dims="day")
        trend = pt.arange(h.shape[0])
        mean = pm.Deterministic("mean", h + x @ pm.Normal("beta", shape=2) + trend, dims="day")
        pm.Normal("y", mean, TINY, observed=Y, dims="day")
    idata = trace(2, beta=[1, 10], h=Y)
    idata["h"][0, :, -1] = [11, -5]
    with pytest.raises(ValueError, match=r"needs future values of \['x', 'level'\]"):
        ums.forecast(idata, 2, model=model)
    data = {"x": [[1, 2], [3, 4]], "level": [100, 200]}
    found = ums.forecast(idata, 2, model=model, data=data, var_names=["h", "mean", "y"])
    assert {x.dims for x in found.values()} == {("chain", "draw", "step")}
    close(found["h"], [[104, 202], [96, 198]])
    close(found["y"], found["h"].to_numpy() + np.array([21 + 5, 43 + 6]))
    close(found["mean"], found["y"])
    assert model["x"].get_value().shape == (5, 2)
    found.to_netcdf(tmp_path / "forecast.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "forecast.nc"), found)
    with pytest.raises(ValueError, match=r"data\['level'\] has shape \(7,\)"):
        ums.forecast(idata, 2, model=model, data=data | {"level": np.ones(7)})
    with pytest.raises(ValueError, match=r"pm\.Data are"):
        ums.forecast(idata, 2, model=model, data={"z": [1, 2]})


def test_without_the_path_the_law_is_the_gaussian_one():
    with pm.Model():
        restart = pm.Data("restart", np.zeros(5, bool))
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.9, 0.3, restart=restart, shape=5)
        pm.Normal("y", h, 0.4, observed=Y)
        options = {"data": {"restart": [0, 0, 1]}, "random_seed": 0, "progressbar": False}
        found = ums.forecast(trace(1500, mu=-1.0), 3, **options)
        again = [ums.forecast(trace(3, mu=-1.0), 3, **options) for _ in range(2)]
    xr.testing.assert_identical(*again)
    for name, noise in (("h", 0.0), ("y", 0.16)):
        covariance = ar1_covariance(8, 0.9, 0.3, np.arange(8) == 7)
        covariance += np.diag([0.16] * 5 + [noise] * 3)
        for k in range(3):
            law = conditional(np.full(8, -1.0), covariance, Y, 5 + k, range(5))
            assert stats.kstest(found[name][0, :, k], law.cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize("gap", [True, slow(False)])
@pytest.mark.parametrize("family", FAMILY_NAMES)
def test_every_family_is_drawn_from_its_law(family, gap):
    declare, law, record, y, _ = FAMILIES[family]
    with pm.Model():
        h = ums.LatentAR1("h", 0, 0.5, TINY, shape=7)
        declare(h, observed=np.where(gap & (np.arange(7) == 2), np.nan, y))
        drawn = ums.forecast(trace(500, h=np.ones(7)), 1, random_seed=0)["y"].to_numpy().ravel()
    with np.errstate(all="ignore"):
        _, below, up_to = record(law(0.5), drawn)
    uniform = below + np.random.default_rng(1).random(drawn.size) * (up_to - below)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    assert record is not rounded or np.all(drawn == np.round(drawn))
    assert record is not censored or drawn.max() == 3


def test_intervals_cover_at_their_rate_over_a_batch():
    rng, k, n = np.random.default_rng(0), 600, 6
    y = np.exp(simulate_path(rng, (k, n + 3), 0.5, 0.9, 0.5)) * rng.gamma(5, 1 / 5, (k, n + 3))
    with pm.Model():
        ums.GammaDuration(
            "y", ums.LatentAR1("h", 0.5, 0.9, 0.5, shape=(k, n)), 5, observed=y[:, :n]
        )
        found = ums.forecast(trace(99), 3, random_seed=1, progressbar=False)["y"]
    assert found.dims == ("chain", "draw", "y_dim_0", "step")
    ordered = np.sort(found[0], axis=0)
    for cut, rate in ((5, 0.9), (25, 0.5)):  # exact for order statistics of 99 draws
        covered = ((ordered[cut - 1] < y[:, n:]) & (y[:, n:] < ordered[-cut])).mean(axis=0)
        assert np.all(np.abs(covered - rate) < 3.5 * np.sqrt(rate * (1 - rate) / k))


def test_drifts_an_index_and_two_stored_paths():
    start = pm.Normal.dist()
    with pm.Model():
        h = pm.GaussianRandomWalk("h", 0.5, TINY, init_dist=start, shape=3)
        g = pm.AR("g", [1.0, 0.5], TINY, constant=True, init_dist=start, shape=3)
        index = pm.Data("index", [0, 0, 1, 2, 2])
        pm.Normal("y", h[index] + g[index], TINY, observed=Y)
        idata = trace(h=[0, 0, 1], g=[0, 0, 10])
        found = ums.forecast(idata, 2, data={"index": [3, 4, 4]})
        close(found["h"], [1.5, 2])
        close(found["g"], [6, 4])
        close(found["y"], [7.5, 6, 6])
        assert found["y"].dims[-1] == "y_step"
        assert ums.forecast(idata, 2, data={"index": [4, 4]})["y"].dims[-1] == "y_step"
        assert ums.forecast(idata, 2, data={"index": [3, 4]})["y"].dims[-1] == "step"
        with pytest.raises(ValueError, match="beyond the fitted path"):
            ums.forecast(idata, 2, data={"index": [0, 1]})


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (lambda h, x, y: h + Y, "same length"),
        (lambda h, x, y: h + pm.ZeroSumNormal("z", shape=5), "not independent"),
        (lambda h, x, y: h + x - x.mean(), "past values change"),
        (lambda h, x, y: h[np.array([0, 0, 1, 2, 4])], "no future elements"),
        (lambda h, x, y: h + pt.concatenate([[0.0], y[:-1]]), "observations 'data'"),
        (lambda h, x, y: h + pm.Normal("w", observed=Y), "depends on 'w'"),
    ],
)
def test_a_future_that_is_not_known_is_refused(link, message):
    with pm.Model():
        h, x, y = ums.LatentAR1("h", 0, 0.5, 1, shape=5), pm.Data("x", Y), pm.Data("data", Y)
        pm.Normal("y", link(h, x, y), observed=y)
        idata, data = trace(h=Y, z=Y), {"x": [5, 6], "data": [1, 2]}
        with pytest.raises(ums.UnsupportedModelError, match=f"'[yz]'.*{message}"):
            ums.forecast(idata, 2, data=data)
        assert list(ums.forecast(idata, 2, var_names=["h"])) == ["h"]


@pytest.mark.parametrize("steps", [1, 5])
def test_a_mean_that_ends_with_the_data_is_refused(steps):
    with pm.Model():
        pm.Normal("y", ums.LatentAR1("h", Y, 0.5, 1), observed=Y)
        with pytest.raises(ums.UnsupportedModelError, match=r"'h'.*mean"):
            ums.forecast(trace(h=Y), steps)


def test_a_stored_path_must_belong_to_the_current_data():
    with pm.Model():
        y = pm.Data("data", Y)
        pm.Normal("y", ums.LatentAR1("h", 0, 0.5, 0.1, shape=y.shape), 0.01, observed=y)
        observed = xr.Dataset({"y": ("t", Y)})
        idata = xr.DataTree.from_dict({"posterior": trace(h=Y), "observed_data": observed})
        for newer in (-Y, np.append(Y, 8.0)):
            pm.set_data({"data": newer})
            with pytest.raises(ValueError, match="drop 'h'"):
                ums.forecast(idata, 1)
        assert abs(ums.forecast(trace(), 1, random_seed=0)["h"].item() - 4) < 0.5


def test_a_short_walk_is_a_parameter_and_observations_may_have_their_own_dimension():
    with pm.Model(coords={"time": range(5), "row": range(5)}):
        season = pm.GaussianRandomWalk("season", init_dist=pm.Normal.dist(), shape=2)
        phase = pm.Data("phase", [0, 1, 0, 1, 0], dims="row")
        h = ums.LatentAR1("h", 0, 0.5, TINY, dims="time")
        pm.Normal("y", h + season[phase], 1e-8, observed=Y, dims="row")
        found = ums.forecast(trace(h=Y, season=[10, 20]), 2, data={"phase": [1, 0]})
    assert list(found) == ["h", "y"]
    close(found["y"], [21.5, 10.75])
