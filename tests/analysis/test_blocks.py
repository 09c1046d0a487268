"""Vector states and leverage, against dense Gaussian algebra, quadrature and the grid filter."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_ums as ums
from pymc_ums.analysis.filters import block_filter
from pymc_ums.analysis.filters.particles import cloud, passes
from pymc_ums.analysis.reports.evidence import bridge
from tests.analysis.reference import conditional, simulate_path, slow, trace

pytestmark = pytest.mark.filterwarnings("error:The (particle|states|marginal)")
N = 30


@pytest.fixture(autouse=True)
def _few_particles(monkeypatch):
    monkeypatch.setattr(block_filter, "MOST", 1024)


def predictive(model, idata=None, **options):
    return ums.predictive_log_likelihood(idata or trace(), model=model, **options)[0, 0]


def residuals(model):
    return ums.pit_residuals(trace(), model=model, random_seed=1)["y"][0, 0]


def leave_one_out(model):
    return ums.loo_log_likelihood(trace(), model=model).log_likelihood["y"][0, 0]


def evidence(model):
    return ums.log_marginal_likelihood(trace(), model=model, random_seed=1)


def assert_within_error(found, expected, most):
    """The reported error must be small, and must cover the truth."""
    error = found.attrs["largest_monte_carlo_error"]
    assert 0 < error < most
    np.testing.assert_allclose(found, expected, atol=4 * error)


def walk(name, sigma, n=N, first=2.0):
    return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=pm.Normal.dist(0, first), shape=n)


def walk_covariance(sigma, first, n=N):
    return first**2 + sigma**2 * np.minimum.outer(np.arange(n), np.arange(n))


@pytest.mark.filterwarnings("ignore:Data in y")
@pytest.mark.parametrize("sd_season", [0.1, 1e-7])
def test_level_season_and_effect_are_exact(sd_season):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, N))
    y[[4, 5, N - 1]] = np.nan
    with pm.Model(coords={"month": 100 + np.arange(N)}) as model:
        start = pm.Normal.dist(0, 10)
        level = pm.GaussianRandomWalk("level", sigma=0.3, init_dist=start, dims="month")
        season = pm.AR("season", -np.ones(3), sigma=sd_season, init_dist=start, shape=N)
        pm.Normal("y", level + season + pm.Normal("beta") * x, 0.5, observed=y)
    shocks = np.diag(np.where(np.arange(N) < 3, 10, sd_season))
    for t in range(3, N):
        shocks[t] -= shocks[t - 3 : t].sum(axis=0)
    covariance = walk_covariance(0.3, 10) + shocks @ shocks.T + 0.25 * np.eye(N)
    seen, idata = np.flatnonzero(~np.isnan(y)), trace(beta=0.7)
    before = [conditional(0.7 * x, covariance, y, t, seen[seen < t]) for t in seen]
    others = [conditional(0.7 * x, covariance, y, t, seen[seen != t]) for t in seen]

    terms, expected = predictive(model, idata), np.zeros(N)
    expected[seen] = [law.logpdf(y[t]) for t, law in zip(seen, before, strict=True)]
    np.testing.assert_allclose(terms, expected, atol=1e-7)
    assert terms.attrs["monte_carlo_error"] == 0
    assert terms["time"].values.tolist() == list(range(100, 100 + N))
    if sd_season < 0.1:
        return
    expected = np.full(N, np.nan)
    expected[seen] = [law.cdf(y[t]) for t, law in zip(seen, before, strict=True)]
    np.testing.assert_allclose(
        ums.pit_residuals(idata, model=model)["y"][0, 0], expected, atol=1e-8
    )
    found = ums.loo_log_likelihood(idata, model=model).log_likelihood["y"][0, 0]
    assert found["y_position"].values.tolist() == seen.tolist()
    expected = [law.logpdf(y[t]) for t, law in zip(seen, others, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_normal_vectors_on_a_vector_walk_are_exact():
    n, steps, noise = 8, np.array([[1, 0.6], [0.6, 1]]), np.array([[0.5, -0.2], [-0.2, 0.3]])
    y = np.random.default_rng(0).normal(size=(n, 2))
    with pm.Model() as model:
        start = pm.MvNormal.dist(np.zeros(2), 4 * steps)
        h = pm.MvGaussianRandomWalk("h", np.zeros(2), cov=steps, init_dist=start, shape=(n, 2))
        pm.MvNormal("y", h, noise, observed=y)
    covariance = np.kron(walk_covariance(1, 2, n), steps) + np.kron(np.eye(n), noise)

    def log_density(kept):
        both = np.repeat(kept, 2)
        law = stats.multivariate_normal(cov=covariance[both][:, both])
        return law.logpdf(y[kept].ravel())

    totals = [log_density(np.arange(n) <= t) for t in range(n)]
    np.testing.assert_allclose(predictive(model), np.diff(totals, prepend=0))
    expected = [totals[-1] - log_density(np.arange(n) != t) for t in range(n)]
    np.testing.assert_allclose(leave_one_out(model), expected)
    scores = np.linalg.solve(np.linalg.cholesky(covariance), y.ravel())
    np.testing.assert_allclose(residuals(model), special.ndtr(scores).reshape(n, 2))
    found = evidence(model)
    assert found["estimate"] == pytest.approx(totals[-1]) and found["standard_error"] == 0


def test_moving_sums_are_dated_by_their_last_state_even_where_a_regressor_is_zero():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, N - 1))
    x[[0, 7]] = 0
    with pm.Model() as model:
        h = walk("h", 0.3)
        pm.Normal("y", x * (h[1:] + 0.5 * h[:-1]), 1, observed=y)
    design = x[:, None] * (np.eye(N)[1:] + 0.5 * np.eye(N)[:-1])
    covariance = design @ walk_covariance(0.3, 2) @ design.T + np.eye(N - 1)
    expected = [conditional(0 * y, covariance, y, t, range(t)).logpdf(y[t]) for t in range(N - 1)]
    np.testing.assert_allclose(predictive(model), [0, *expected])


def one_or_two(observe, n=N, phi=0.9):
    """Two factors with the same phi add up to one, which the grid filter integrates out."""
    with pm.Model() as one:
        observe(ums.LatentAR1("h", 0.5, phi, 0.5, shape=n))
    with pm.Model() as two:
        observe(
            ums.LatentAR1("a", 0.5, phi, 0.3, shape=n) + ums.LatentAR1("b", 0, phi, 0.4, shape=n)
        )
    return one, two


def counts(h):
    rng = np.random.default_rng(1)
    pm.Poisson("y", pt.exp(h), observed=rng.poisson(np.exp(simulate_path(rng, N, 0.5, 0.9, 0.5))))


def rough_records(h):
    y = np.minimum(np.round(2 * np.random.default_rng(1).exponential(size=N)), 4)
    pm.Censored("y", ums.WeibullDuration.dist(h, 0.8, resolution=1.0), None, 4, observed=y)


def crash(h):
    y = np.random.default_rng(1).normal(size=N)
    y[8:11], y[20] = 0, -20
    pm.Normal("y", 0, pt.exp(h / 2), observed=y)


@pytest.mark.parametrize("observe", [counts, slow(rough_records), slow(crash)])
def test_two_factors_agree_with_the_grid_filter(observe):
    one, two = one_or_two(observe)
    assert_within_error(predictive(two), exact := predictive(one), 0.06)
    assert_within_error(residuals(two), residuals(one), 0.02)
    assert_within_error(leave_one_out(two), leave_one_out(one), 0.15)
    found = evidence(two)
    assert 0 < found["standard_error"] < 0.05
    assert abs(found["estimate"] - exact.sum()) < 4 * found["standard_error"]


def test_that_comparison_fails_if_the_particles_spread_too_little(monkeypatch):
    one, two = one_or_two(counts)
    honest = cloud.noise
    monkeypatch.setattr(cloud, "noise", lambda *arguments: 0.5 * honest(*arguments))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_within_error(predictive(two), predictive(one), 0.06)


@pytest.mark.slow
def test_a_long_series_has_no_bias_that_its_error_hides():
    rng = np.random.default_rng(2)
    y = np.exp(simulate_path(rng, 2000, 0.5, 0.9, 0.5)) * rng.weibull(1.2, 2000)
    one, two = one_or_two(lambda h: ums.WeibullDuration("y", h, 1.2, observed=y), 2000)
    found = ums.predictive_log_likelihood(trace(16), model=two)
    error, misses = found.attrs["monte_carlo_error"], found[0].sum("time") - predictive(one).sum()
    assert abs(misses.mean()) < 4 * error / np.sqrt(16)
    assert 0.4 < misses.std() / error < 2.5


MU, PHI, SIGMA, RHO = -0.5, 0.9, 0.4, -0.7
RETURNS = np.random.default_rng(3).standard_t(5, N)


def by_quadrature(y, nu=None, skip=None):
    """Predictive terms and residuals, by the recursion in which a return moves the next state."""
    h = np.linspace(-7, 6, 261)
    mass = stats.norm.pdf(h, MU, SIGMA / np.sqrt(1 - PHI**2)) * (h[1] - h[0])
    scales, chances = np.ones(1), np.ones(1)
    if nu is not None:
        chi = np.exp(np.linspace(-4, 4, 41))
        scales, chances = np.sqrt((nu - 2) / chi), stats.chi2.pdf(chi, nu) * chi * 0.2
    sd, terms, below = np.exp(h / 2)[:, None] * scales, [], []
    for t, value in enumerate(y):
        rho = RHO * (t != skip)
        joint = mass[:, None] * chances * (1 if t == skip else stats.norm.pdf(value, 0, sd))
        terms.append(np.log(joint.sum()))
        below.append(mass @ special.ndtr(value / sd) @ chances)
        centre = MU + PHI * (h[:, None] - MU) + SIGMA * rho * value / sd
        mass = np.exp(-0.5 * (h[:, None] - centre.ravel()) ** 2 / (SIGMA**2 * (1 - rho**2)))
        mass = mass @ joint.ravel()
        mass /= mass.sum()
    return np.array(terms), np.array(below)


def leveraged(y, rho=RHO, nu=None):
    with pm.Model() as model:
        h = ums.LatentAR1("h", MU, PHI, SIGMA, shape=y.shape)
        ums.AssetReturn("y", h, rho=rho, nu=nu, observed=y)
    return model


@pytest.mark.parametrize("nu", [None, slow(5.0)])
def test_leverage_agrees_with_quadrature(nu):
    model, (terms, below) = leveraged(RETURNS, nu=nu), by_quadrature(RETURNS, nu)
    assert_within_error(predictive(model), terms, 0.05)
    assert_within_error(residuals(model), below, 0.02)
    if nu is None:
        without = [by_quadrature(RETURNS, skip=t)[0].sum() for t in (0, 11, N - 1)]
        assert_within_error(leave_one_out(model)[[0, 11, N - 1]], terms.sum() - without, 0.1)
        found = evidence(model)
        assert abs(found["estimate"] - terms.sum()) < 4 * found["standard_error"] < 0.1


def test_leverage_by_hand_has_the_same_terms_given_the_mean():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5)
        h = ums.LatentAR1("h", mu, PHI, SIGMA, shape=N + 1)
        shock, sd = (h[1:] - mu - PHI * (h[:-1] - mu)) / SIGMA, pt.exp(h[:-1] / 2)
        pm.Normal("y", RHO * sd * shock, sd * np.sqrt(1 - RHO**2), observed=RETURNS)
    assert_within_error(predictive(model, trace(mu=MU)), [*by_quadrature(RETURNS)[0], 0], 0.05)


@pytest.mark.slow
def test_a_panel_with_leverage_keeps_the_layout_of_one_without():
    y = np.array([RETURNS, RETURNS[::-1]])
    found, plain = predictive(leveraged(y)), predictive(leveraged(y, rho=0))
    assert found.dims == plain.dims == ("h_dim_0", "time")
    assert_within_error(found, [by_quadrature(row)[0] for row in y], 0.05)


@pytest.mark.slow
def test_multinomial_counts_agree_with_draws_from_the_prior():
    y = np.array([[3, 1, 2], [0, 2, 4], [1, 4, 1]])
    with pm.Model() as model:
        eta = pt.stack([pt.zeros(3), walk("a", 0.5, 3, 1.0), walk("b", 0.5, 3, 1.0)], axis=1)
        pm.Multinomial("y", 6, pm.math.softmax(eta, axis=1), observed=y)
    steps = np.random.default_rng(0).normal(0, [[1], [0.5], [0.5]], (400_000, 3, 3))
    p = special.softmax(steps.cumsum(axis=1) * [0, 1, 1], axis=2)
    trials, rest = (x[..., ::-1].cumsum(-1)[..., ::-1] for x in (y, p))
    law = stats.binom(trials[:, :2].ravel(), (p / rest)[..., :2].reshape(-1, 6))
    mass = law.pmf(y[:, :2].ravel())
    past = np.column_stack([np.ones(len(mass)), mass.cumprod(axis=1)])
    assert_within_error(predictive(model), np.diff(np.log(past.mean(axis=0)[::2])), 0.05)
    expected = np.random.default_rng(1).random((3, 3))
    each = law.cdf(y[:, :2].ravel()) - (1 - expected[:, :2].ravel()) * mass
    expected[:, :2] = np.average(each, axis=0, weights=past[:, :-1]).reshape(3, 2)
    assert_within_error(residuals(model), expected, 0.02)
    assert leave_one_out(model).shape == (3,)


@pytest.mark.slow
def test_the_evidence_of_leverage_integrates_over_rho(monkeypatch):
    with pm.Model() as model:
        h = ums.LatentAR1("h", MU, PHI, SIGMA, shape=N)
        ums.AssetReturn("y", h, rho=pm.Uniform("rho", -0.8, 0.8), observed=RETURNS)
    nodes, weights = np.polynomial.legendre.leggauss(9)
    logs = []
    for node in nodes:
        monkeypatch.setitem(globals(), "RHO", 0.8 * node)
        logs.append(by_quadrature(RETURNS)[0].sum())
    rho = np.linspace(-0.8, 0.8, 2001)[1:-1]
    chances = special.softmax(np.polyval(np.polyfit(0.8 * nodes, logs, 8), rho))
    draws = np.random.default_rng(0).choice(rho, (1, 200), p=chances)
    idata = xr.Dataset({"rho": (("chain", "draw"), draws)}, {"chain": [0], "draw": range(200)})
    found = ums.log_marginal_likelihood(idata, model=model, random_seed=0)
    exact = special.logsumexp(logs, b=weights / 2)
    assert abs(found["estimate"] - exact) < 4 * found["standard_error"] < 0.15


def test_noise_in_the_likelihood_does_not_bias_the_bridge():
    rng = np.random.default_rng(0)
    posterior, proposed, again = rng.normal(-0.5, 1, (3, 20_000))  # of estimates with a mean of 1
    estimate, error = bridge(posterior[None], proposed, again)
    assert abs(estimate) < 4 * error < 0.1
    assert bridge(posterior[None], proposed)[0] < -0.3


@pytest.mark.slow
def test_a_potential_is_a_likelihood_with_no_residuals():
    def weighted(h):
        pm.Potential("y", pm.logp(pm.Poisson.dist(pt.exp(h)), np.arange(N) % 4).sum())

    one = one_or_two(lambda h: pm.Poisson("y", pt.exp(h), observed=np.arange(N) % 4))[0]
    two = one_or_two(weighted)[1]
    assert_within_error(predictive(two), predictive(one), 0.06)
    with pytest.raises(ums.UnsupportedModelError, match="'y': a Potential has no law"):
        residuals(two)


@pytest.mark.parametrize("function", [predictive, *map(slow, (residuals, leave_one_out, evidence))])
def test_paths_that_are_not_jointly_gaussian_are_refused(function):
    with pm.Model() as model:
        trend = (pm.Normal("z", shape=N) * pt.exp(walk("log_sd", 0.2))).cumsum()
        pm.Normal("y", trend, 1, observed=RETURNS)
    with pytest.raises(ums.UnsupportedModelError, match=r"Cannot .* because of '(z|log_sd)'"):
        function(model)


def test_a_path_with_no_proper_law_is_refused():
    with pm.Model() as model:
        h = pm.AR("h", [0.5, 0.2], sigma=1, init_dist=pm.Flat.dist(), shape=N, initval=np.zeros(N))
        pm.Normal("y", h, 1, observed=RETURNS)
    with pytest.raises(ArithmeticError, match=r"'h'.*no proper law"):
        predictive(model)


@pytest.mark.slow
def test_a_prior_with_mass_on_a_negative_sigma_is_refused():
    with pm.Model() as model:
        h = pm.AR("h", [0.5, 0.2], sigma=pm.Normal("s"), init_dist=pm.Normal.dist(), shape=N)
        pm.Normal("y", h, 1, observed=RETURNS)
    with pytest.raises(ums.UnsupportedModelError, match=r"'h': the priors of \['s'\]"):
        ums.log_marginal_likelihood(trace(100, s=1), model=model)


def test_too_few_particles_and_too_short_a_window_are_reported(monkeypatch):
    model = one_or_two(crash, phi=0.98)[1]
    with monkeypatch.context() as patch:
        patch.setattr(passes, "LONGEST_WINDOW", 6)
        with pytest.warns(UserWarning) as caught:
            predictive(model)
    assert any("stopped reweighting" in str(x.message) for x in caught)
    monkeypatch.setattr(block_filter, "DEGENERATE", 2000)
    with pytest.warns(UserWarning, match="too noisy to trust"):
        predictive(model)


def test_a_second_mode_of_the_states_is_reported():
    y = simulate_path(np.random.default_rng(0), N, 0, 0.9, 0.5) ** 2
    with pm.Model() as model:
        h = ums.LatentAR1("a", 0, 0.9, 0.3, shape=N) + ums.LatentAR1("b", 0, 0.9, 0.4, shape=N)
        pm.Normal("y", h**2, 0.3, observed=y)
    with pytest.warns(UserWarning, match="misses part of the states' posterior"):
        evidence(model)
