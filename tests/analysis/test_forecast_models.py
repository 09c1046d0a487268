"""Forecasts of other laws, spellings, vector states and transitions, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import integrate, special, stats

import pymc_ums as ums
from tests.analysis.reference import ar1_covariance, conditional, slow, trace

Y = np.array([0.7, 1.9, 0.2, 1.1, 3.0, -0.4])
TINY = 1e-9
START = pm.Normal.dist()

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore:Support point not defined"),
]


def ahead(idata, steps, **options):
    """Each variable's draws along the first axis."""
    found = ums.forecast(idata, steps, random_seed=0, progressbar=False, **options)
    return {name: x.to_numpy()[0] for name, x in found.items()}


def close(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-6)


def assert_normal(draws, mean, covariance):
    """Whitened, they have mean 0 and covariance I, to four standard errors."""
    draws = draws.reshape(len(draws), -1) - np.ravel(mean)
    white, error = np.linalg.solve(np.linalg.cholesky(covariance), draws.T), len(draws) ** -0.5
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 * error)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=4 * np.sqrt(2) * error)


def walk_covariance(variances):
    return np.minimum.outer(np.cumsum(variances), np.cumsum(variances))


def scan(*args, **options):
    return pytensor.scan(*args, **options, return_updates=False)


def test_composite_laws_are_drawn_at_the_future_parameters():
    """There are more steps than fitted points, and each has its own mean."""
    means, ones = np.log([1.0, 3, 2, 5]), np.ones(3)
    with pm.Model():
        h = ums.LatentAR1("h", pm.Data("level", 0 * ones), 0.5, TINY, shape=3)
        pm.ZeroInflatedPoisson("inflated", 0.7, pt.exp(h), observed=ones)
        parts = pt.stack([h, h + 4], axis=1)
        pm.NormalMixture("mixed", [0.25, 0.75], parts, observed=[1, np.nan, 1])
        pm.Truncated("cut", pm.Logistic.dist(h, 1), lower=0.5, observed=ones)
        pm.CustomDist(
            "own", h, dist=lambda h, size: pm.Normal.dist(h, size=size) + 2, observed=ones
        )
        pm.OrderedLogistic("grade", h, np.array([0.0, 1]), compute_p=False, observed=[0, 1, 2])
        found = ahead(trace(150, h=0 * ones), 4, data={"level": means})
    expected = {
        "inflated": 0.7 * np.exp(means),
        "mixed": means + 3,
        "cut": 0.5 + np.logaddexp(0, means - 0.5) / special.expit(means - 0.5),
        "own": means + 2,
        "grade": special.expit(means) + special.expit(means - 1),
    }
    for name, mean in expected.items():
        assert np.all(np.abs(found[name].mean(axis=0) - mean) < 4 * stats.sem(found[name])), name
    assert found["cut"].min() > 0.5


def test_what_has_no_draws_is_named():
    with pm.Model():
        h = ums.LatentAR1("h", 0, 0.5, TINY, shape=6)
        pm.Potential("fit", -((h - Y) ** 2).sum())
        with pytest.raises(ums.UnsupportedModelError, match=r"'fit'.*Potential.*\['h'\]"):
            ums.forecast(trace(h=Y), 1)
        pm.CustomDist("y", h, logp=lambda y, h: -((y - h) ** 2), observed=Y)
        with pytest.raises(ums.UnsupportedModelError, match=r"'y'.*no draws"):
            ums.forecast(trace(h=Y), 1)
        close(ahead(trace(h=Y), 2, var_names="h")["h"], [-0.2, -0.1])


def test_a_total_is_passed_over_and_noise_outside_the_model_is_refused():
    with pm.Model():
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=6)
        pm.Normal("y", h, observed=Y)
        pm.Normal("total", h.sum(), observed=0)
        pm.Deterministic("noisy", h + pm.Normal.dist(h))
        assert list(ahead(trace(h=Y), 1)) == ["h", "y"]
        with pytest.raises(ums.UnsupportedModelError, match=r"'noisy'.*\.dist"):
            ums.forecast(trace(h=Y), 1, var_names=["noisy"])


def test_a_cumsum_goes_on_under_the_users_names_with_future_gaps():
    gaps, days = np.array([4.0, 1, 9]), pd.date_range("2024-01-01", periods=9)
    with pm.Model(coords={"day": days[:6]}):
        z, gap = pm.Normal("z", 0, 2, shape=5), pm.Data("gap", np.ones(5))
        steps = pt.concatenate([pm.Normal("start")[None], 0.1 * gap + pt.sqrt(gap) * z])
        pm.Normal("y", pm.Deterministic("h", steps.cumsum()), 0.5, observed=Y, dims="day")
        idata = trace(600, z=Y[:5], start=1.0)
        with pytest.raises(ValueError, match=r"needs future values of \['gap'\]"):
            ums.forecast(idata, 3)
        found = ahead(idata, 3, data={"gap": gaps}, var_names=["z", "h", "y"])
        default = ums.forecast(idata, 3, data={"gap": gaps}, draws=1)
    assert list(default) == ["h", "y"] and (default["time"] == days[6:]).all()
    last = 1.5 + Y[:5].sum()
    close(found["h"], last + np.cumsum(0.1 * gaps + np.sqrt(gaps) * found["z"], axis=1))
    covariance = walk_covariance(4 * gaps) + 0.25 * np.eye(3)
    assert_normal(found["y"], last + 0.1 * gaps.cumsum(), covariance)


def test_time_may_run_down_the_rows_of_a_square():
    z = np.arange(16.0).reshape(4, 4)
    with pm.Model():
        h = pm.Normal("z", [1, 2, 3, 4], TINY, shape=(4, 4)).cumsum(axis=0)
        pm.Normal("y", h, TINY, observed=z)
        found = ums.forecast(trace(z=z), 2)["y"]
    assert found.dims[2:] == ("step", "y_dim_1")
    close(found, z.sum(axis=0) + np.outer([1, 2], [1, 2, 3, 4]))


def by_scan():
    z = pm.Normal("z", 1, TINY, shape=6)
    return scan(lambda shock, last: 0.5 * last + shock, [z], [pt.zeros(())], n_steps=6)


def by_custom_dist():
    def law(size):
        def step(last):
            now = pm.Normal.dist(0.5 * last + 1, TINY)
            return now, collect_default_updates([now])

        return pytensor.scan(step, [], [pt.zeros(())], n_steps=6)[0]

    return pm.CustomDist("z", dist=law)


def by_sde():
    pars = [pt.constant(0.25)]
    return pm.EulerMaruyama(
        "z", 2, lambda x, k: (k * (2 - x), TINY), pars, init_dist=START, shape=6
    )


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize("spelling", [by_scan, by_custom_dist, by_sde])
def test_recursions_go_on(spelling):
    with pm.Model():
        pm.Normal("y", spelling(), TINY, observed=Y)
        found = ahead(trace(z=Y), 2)["y"]
    last = Y @ 0.5 ** np.arange(5, -1, -1) if spelling is by_scan else Y[-1]
    close(found, [0.5 * last + 1, 0.25 * last + 1.5])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Scan return signature")
def test_a_vector_autoregression_goes_on_in_either_spelling():
    gain, past = np.array([[0.5, 0.2], [-0.3, 0.1]]), np.c_[Y, Y[::-1]]
    covariance = np.array([[1.0, 0.6], [0.6, 2]])

    def law(size):
        def step(last):
            now = pm.MvNormal.dist(1 + gain @ last, covariance)
            return now, collect_default_updates([now])

        return pytensor.scan(step, [], [pt.zeros(2)], n_steps=6)[0]

    with pm.Model():
        z = pm.MvNormal("z", np.ones(2), covariance, shape=(6, 2))
        pm.Normal("y", scan(lambda e, x: gain @ x + e, [z], [pt.zeros(2)]), TINY, observed=past)
        pm.Normal("x", pm.CustomDist("h", dist=law), TINY, observed=past)
        shocks = past - np.r_[[[0, 0]], past[:-1]] @ gain.T
        found = ahead(trace(300, z=shocks, h=past), 2)
    first, response = 1 + gain @ past[-1], np.eye(4) + np.kron(np.eye(2, k=-1), gain)
    for name in "xy":
        spread = response @ np.kron(np.eye(2), covariance) @ response.T
        assert_normal(found[name], [first, 1 + gain @ first], spread)


def test_named_dims_go_on():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"day": range(6)}):
        h = pmd.Normal("z", 1, TINY, dims="day").cumsum("day") + pmd.Data("x", Y, dims="day")
        pmd.Normal("y", h, TINY, observed=pmd.as_xtensor(Y, dims=("day",)), dims="day")
        close(ahead(trace(z=Y), 2, data={"x": [10, 20]})["y"], Y.sum() + np.array([11, 22]))


def test_a_python_loop_has_no_future():
    with pm.Model():
        states = [pm.Normal("h0")]
        for t in range(1, 6):
            states.append(pm.Normal(f"h{t}", states[-1]))
        pm.Normal("y", pt.stack(states), observed=Y)
        with pytest.raises(ums.UnsupportedModelError, match=r"'h5'.*Python loop.*cumsum"):
            ums.forecast(trace(), 1)


def test_level_slope_season_and_moving_coefficients_add_up():
    x = np.array([[1.0, 2], [3, 4], [5, 6]])
    with pm.Model():
        level = pm.GaussianRandomWalk("level", 0, 0.5, init_dist=START, shape=6)
        slope = pm.GaussianRandomWalk("slope", 0, 0.3, init_dist=START, shape=6)
        season = pm.AR("season", [-1, -0.5], 0.4, init_dist=START, shape=6)
        beta = pm.GaussianRandomWalk("beta", 0, [0.1, 0.2], init_dist=START, shape=(2, 6))
        effect = (pm.Data("x", np.c_[Y, -Y]) * beta.T).sum(axis=1)
        noise = pm.Normal("noise", 0, 0.6, shape=6)
        pm.Normal("y", level + slope.cumsum() + season + effect + noise, 0.2, observed=Y)
        idata = trace(800, level=Y, slope=-Y, season=Y, beta=[Y, 2 * Y], noise=Y)
        found = ahead(idata, 3, data={"x": x})
    assert set(found) == {"level", "slope", "season", "beta", "y"}
    cycle = [*Y]
    for _ in range(3):
        cycle.append(-cycle[-1] - 0.5 * cycle[-2])
    mean = Y[-1] - Y.sum() - Y[-1] * np.arange(1, 4) + cycle[6:] + x @ [Y[-1], 2 * Y[-1]]
    walk, sums = walk_covariance(np.ones(3)), np.tri(3)
    response = np.linalg.inv(np.eye(3) + np.eye(3, k=-1) + 0.5 * np.eye(3, k=-2))
    covariance = walk * (0.25 + x @ np.diag([0.01, 0.04]) @ x.T) + 0.09 * sums @ walk @ sums.T
    assert_normal(found["y"], mean, covariance + 0.16 * response @ response.T + 0.4 * np.eye(3))


def test_correlated_walks_and_a_vector_law_with_a_baseline():
    covariance, past = np.array([[1.0, -0.8], [-0.8, 2]]), np.c_[Y, -Y]
    with pm.Model():
        start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
        h = pm.MvGaussianRandomWalk("h", [1.0, 0], cov=covariance, init_dist=start, shape=(6, 2))
        odds = pt.stack([np.zeros(6), h[:, 0], h[:, 1]], axis=1)
        trials = pm.Data("trials", np.full(6, 3))
        pm.Multinomial("y", trials, pm.math.softmax(odds, axis=1), observed=np.ones((6, 3), int))
        found = ahead(trace(600, h=past), 2, data={"trials": [10**8, 10**9]})
    mean = past[-1] + np.outer([1, 2], [1, 0])
    assert_normal(found["h"], mean, np.kron(walk_covariance([1, 1]), covariance))
    shares = special.softmax(np.pad(found["h"], [(0, 0), (0, 0), (1, 0)]), axis=-1)
    np.testing.assert_allclose(found["y"] / [[10**8], [10**9]], shares, atol=1e-3)


def test_a_moving_sum_keeps_its_lags_but_a_part_of_the_path_has_no_future():
    with pm.Model():
        h = pm.GaussianRandomWalk("h", 1, TINY, init_dist=START, shape=6)
        t = pt.arange(4)
        calendar = pt.stack([t, t**2], axis=1) @ np.array([1.0, 2]) + pt.constant(Y[:3])[t % 3]
        pm.Normal("y", 100 * h[2:6] + 10 * h[1:5] + h[0:4] + calendar, TINY, observed=Y[:4])
        found = ahead(trace(h=[0, 0, 0, 0, 1, 2]), 2)
        close(found["y"], [321 + 36 + Y[1], 432 + 55 + Y[2]])
        pm.Normal("early", h[:3], observed=Y[:3])
        pm.Normal("late", h[3:6], observed=Y[:3])
        with pytest.raises(ums.UnsupportedModelError, match=r"'early'.*no future elements"):
            ums.forecast(trace(h=Y), 2)


def test_games_to_come_pick_their_teams_and_weeks():
    with pm.Model():
        skill = pm.GaussianRandomWalk("skill", [1, 3], TINY, init_dist=START, shape=(2, 4))
        home, week = pm.Data("home", [0, 1, 0, 1, 1, 0]), pm.Data("week", [0, 0, 1, 2, 3, 3])
        pm.Normal("y", skill[home, week] - skill[1 - home, week], TINY, observed=Y)
        idata = trace(skill=np.zeros((2, 4)))
        found = ums.forecast(idata, 2, data={"home": [0, 1, 1], "week": [4, 4, 5]})["y"]
    assert found.dims[-1] == "y_step"
    close(found, [-2, 2, 4])


def test_phi_and_sigma_follow_the_future_gaps():
    gaps = np.array([0.5, 3, 1])
    with pm.Model():
        phi = pt.exp(-pm.HalfNormal("rate") * pm.Data("gap", np.ones(6)))
        pm.Normal("y", ums.LatentAR1("h", 1, phi, 2 * pt.sqrt(1 - phi**2), shape=6), observed=Y)
        found = ahead(trace(600, rate=0.4, h=Y), 3, data={"gap": gaps})
        with pytest.raises(ValueError, match="future of 'h' is NaN"):
            ums.forecast(trace(rate=0.4, h=Y), 3, data={"gap": -gaps})
    times = gaps.cumsum()
    kept = np.exp(-0.4 * times)
    covariance = np.exp(-0.4 * np.abs(np.subtract.outer(times, times))) - np.outer(kept, kept)
    assert_normal(found["h"], 1 + kept * (Y[-1] - 1), 4 * covariance)


def test_one_path_scales_the_steps_of_another():
    with pm.Model():
        g = pm.GaussianRandomWalk("g", 1, TINY, init_dist=START, shape=6)
        trend = pm.Deterministic("trend", (pm.Normal("z", shape=6) * pt.exp(g / 2)).cumsum())
        pm.Normal("y", trend, observed=Y)
        found = ahead(trace(500, g=np.zeros(6), z=Y), 2)
    assert_normal(found["trend"], [Y.sum()] * 2, walk_covariance(np.exp([1, 2])))


@pytest.mark.parametrize("nu", [slow(None), 4.0])
def test_leverage_carries_each_return_into_the_next_variance(nu):
    """The second series' last return is missing, and the third restarts."""
    rho, y, h = -0.8, np.tile([0.1, 0.2, 0.3, -3.0], (3, 1)), np.full((3, 4), 0.5)
    y[1, -1], restart = np.nan, [[0, 0], [0, 0], [1, 0]]
    with pm.Model(coords={"series": range(3), "time": range(4)}):
        flags = pm.Data("restart", np.zeros((3, 4), bool), dims=("series", "time"))
        path = ums.LatentAR1("h", 0, 0.6, 0.8, restart=flags, dims=("series", "time"))
        ums.AssetReturn("y", path, mean=1.0, rho=rho, nu=nu, observed=y)
        found = ahead(trace(1000, h=h), 2, data={"restart": restart})
    error = -4 * np.exp(-0.25)
    moments = [1, error, error**2]
    if nu is not None:  # the normal error is error / s, where (nu - 2) / s^2 is chi-squared

        def integrand(w, k):
            normal = error * np.sqrt(w / (nu - 2))
            return normal**k * np.sqrt(w) * stats.norm.pdf(normal) * stats.chi2.pdf(w, nu)

        moments = [integrate.quad(integrand, 0, 60, (k,))[0] for k in range(3)]
    _, first, second = np.divide(moments, moments[0])
    variance = 1 - rho**2 + rho**2 * (second - first**2)
    mean = [0.3 + 0.8 * rho * first, 0.3, 0]
    assert_normal(found["h"][..., 0], mean, np.diag([0.64 * variance, 0.64, 1]))
    shocks = found["h"][..., 1] - 0.6 * found["h"][..., 0]
    same_sign = np.mean((found["y"][..., 0] - 1) * shocks > 0)
    assert same_sign == pytest.approx(0.5 + np.arcsin(rho) / np.pi, abs=0.03)


def test_a_cumsum_that_was_not_stored_comes_from_the_filter():
    with pm.Model():
        h = pm.Deterministic("h", pm.Normal("z", 0, 0.5, shape=6).cumsum())
        pm.Normal("y", h, 0.8, observed=Y)
        found = ahead(trace(300), 1)
    law = conditional(np.zeros(7), walk_covariance([0.25] * 7) + 0.64 * np.eye(7), Y, 6, range(6))
    assert stats.kstest(found["y"][:, 0], law.cdf).pvalue > 0.001


@pytest.mark.slow
def test_a_deterministic_of_earlier_states_needs_the_whole_path():
    with pm.Model():
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=6)
        pm.Deterministic("total", h.cumsum())
        pm.Normal("y", h, 0.3, observed=Y)
        found = ahead(trace(300), 1, var_names=["total"])["total"][:, 0]
    maps = np.vstack([np.eye(6, 7), np.ones(7)])
    covariance = maps @ ar1_covariance(7, 0.5, 1) @ maps.T + np.diag([0.09] * 6 + [0])
    assert (
        stats.kstest(found, conditional(np.zeros(7), covariance, Y, 6, range(6)).cdf).pvalue > 0.001
    )


@pytest.mark.parametrize("count", [200, slow(4000)])
def test_paths_of_a_block_that_were_not_stored_follow_each_draw(count):
    idata = trace(count, mu=0.0)
    idata["mu"][0, ::2] = 20.0
    with pm.Model():
        h = ums.LatentAR1("slow", pm.Normal("mu"), 0.9, 0.3, shape=6)
        pm.Normal("y", h + ums.LatentAR1("fast", 0, -0.5, 1, shape=6), 0.5, observed=Y)
        found = ahead(idata, 1)["y"][:, 0]
    covariance = ar1_covariance(7, 0.9, 0.3) + ar1_covariance(7, -0.5, 1) + 0.25 * np.eye(7)
    for mu, draws in ((20.0, found[::2]), (0.0, found[1::2])):
        law = conditional(np.full(7, mu), covariance, Y, 6, range(6))
        assert stats.kstest(draws, law.cdf).pvalue > 0.001
