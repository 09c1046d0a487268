"""Small models of each kind that the general route reads, with the layers that it should find."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from scipy import sparse

import pymc_ums as ums

N = 12
COUNTS = np.array([1, 0, 3, 2, 5, 4, 9, 3, 2, 0, 1, 2])
KINDS = {}


def kind(*layers):
    """The innermost first, each as its variables' names."""

    def register(declare):
        def build():
            with pm.Model() as model:
                declare()
            return model

        KINDS[declare.__name__] = build, [set(x.split()) for x in layers]
        return build

    return register


def counts(h):
    pm.Poisson("y", pt.exp(h), observed=COUNTS)


def scan(*args):
    return pytensor.scan(*args, return_updates=False)


def ring(n):
    return np.roll(np.eye(n, dtype=int), 1, axis=0) + np.roll(np.eye(n, dtype=int), -1, axis=0)


@kind("z start")
def horseshoe():
    steps = pm.HalfNormal("tau") * pm.HalfCauchy("scale", 1, shape=N) * pm.Normal("z", shape=N)
    counts(pm.Normal("start") + steps.cumsum())


@kind("z")
def laplace_steps_after_a_zero():
    steps = 0.1 + pm.Laplace("z", 0, pm.HalfNormal("scale"), shape=N - 1)
    counts(pt.concatenate([[0.0], steps]).cumsum())


@kind("h")
def student_walk():
    step = pm.StudentT.dist(nu=4, sigma=pm.HalfNormal("scale"))
    counts(pm.RandomWalk("h", init_dist=pm.Normal.dist(), innovation_dist=step, steps=N - 1))


@kind("a b")
def level_and_slope():
    slope = (pm.HalfNormal("sd_b") * pm.StudentT("b", nu=4, shape=N)).cumsum()
    counts((slope + pm.HalfNormal("sd_a") * pm.Normal("a", shape=N)).cumsum())


@kind("z")
def switched_shocks():
    """The slope is zero at the start, and on a whole region."""
    scale = pt.maximum(pm.Uniform("scale", -3, 1), 0)
    counts((scale * pm.StudentT("z", nu=4, shape=N)).cumsum())


@kind("z")
def signed_scale_and_tied_times():
    steps = pm.Uniform("scale", -1, 1) * (COUNTS > 1) * pm.StudentT("z", nu=4, shape=N)
    counts(steps.cumsum())


@kind("z")
def nonlinear_scan():
    z, sd = pm.Normal("z", shape=N), pm.HalfNormal("sd")
    rest = scan(lambda e, x, sd: pt.sin(x) + sd * pt.exp(x / 9) * e, [z[1:]], [z[0]], [sd])
    counts(pt.concatenate([z[:1], rest]))


@kind("a b")
def scan_with_two_shocks():
    a, b = pm.StudentT("a", nu=4, shape=N), pm.HalfNormal("sd") * pm.Normal("b", shape=N)
    start = [pt.zeros((), "float64")] * 2
    counts(scan(lambda a, b, x, v: (x + v + a, v / 2 + b), [a, b], start)[0])


@kind("z")
def arma():
    z, theta = pm.HalfNormal("sd") * pm.Normal("z", shape=N + 1), pm.Uniform("theta", -1, 1)
    start = [pt.zeros((), "float64")]
    counts(scan(lambda a, b, x, theta: x / 2 + a + theta * b, [z[1:], z[:-1]], start, [theta]))


@kind("h")
def nonlinear_custom_dist():
    def law(sd, size):
        def step(last, sd):
            now = pm.Normal.dist(pt.sin(last), sd)
            return now, collect_default_updates([now])

        return pytensor.scan(step, [], [pt.zeros((), "float64")], [sd], n_steps=N)[0]

    counts(pm.CustomDist("h", pm.HalfNormal("sd"), dist=law))


@kind("h")
def nonlinear_potential():
    h, rate = pm.Flat("h", shape=N), pm.HalfNormal("rate")
    ahead = h[:-1] + rate * (1 - pt.exp(h[:-1]))
    pm.Potential("law", pm.logp(pm.Normal.dist(ahead, pm.HalfNormal("sd")), h[1:]).sum())
    counts(h)


@kind("h")
def delays():
    h = ums.LatentAR1("h", 0, 0.8, pm.HalfNormal("sd"), shape=N)
    pm.Poisson("y", np.tril(np.ones((N, N))) @ pt.exp(h) / 5, observed=COUNTS)


@kind("h")
def whole_past():
    h = ums.LatentAR1("h", 0, 0.8, pm.HalfNormal("sd"), shape=N)
    pm.Poisson("y", pt.exp(h).cumsum() / 5, observed=COUNTS)


@kind("factor", "h g")
def factor_volatility():
    h = ums.LatentAR1("h", 0, 0.8, pm.HalfNormal("sd"), shape=(2, N))
    factor = pm.Normal("factor", 0, pt.exp(ums.LatentAR1("g", 0, 0.8, 0.3, shape=N) / 2))
    mean = pm.Normal("loadings", 1, shape=(2, 1)) * factor
    pm.Normal("y", mean, pt.exp(h / 2), observed=[COUNTS - 2, np.cos(COUNTS)])


@kind("z cycle", "g")
def volatile_trend_and_a_cycle():
    """The cycle is jointly Gaussian with the log variance too, but belongs with the trend."""
    g = ums.LatentAR1("g", 0, 0.8, pm.HalfNormal("sd"), shape=N)
    trend = pm.Normal("z", 0, pt.exp(g / 2), shape=N).cumsum()
    pm.Normal("y", trend + ums.LatentAR1("cycle", 0, 0.5, 0.3, shape=N), observed=COUNTS)


@kind("h")
def diffusion_in_proportion():
    start, sd = pm.Normal.dist(3, 1), pm.HalfNormal("sd", 0.2)
    options = {"init_dist": start, "shape": N, "initval": np.full(N, 3.0)}
    h = pm.EulerMaruyama("h", 1.0, lambda x, sd: (0.1 * (3 - x), sd * x), [sd], **options)
    pm.Normal("y", h, 2, observed=COUNTS)


@kind("h_interval__ cycle")
def bounded_level():
    h = pm.Uniform("h", -5, 20, shape=N)
    pm.Potential("steps", pm.logp(pm.Normal.dist(h[:-1], pm.HalfNormal("sd")), h[1:]))
    pm.Normal("y", h + ums.LatentAR1("cycle", 0, 0.5, 0.3, shape=N), observed=COUNTS)


@kind("h mu", "a a_mean")
def hierarchy():
    a = pm.Normal("a", pm.Normal("a_mean"), pm.HalfNormal("a_sd"), shape=(8, 1))
    h = ums.LatentAR1("h", pm.Normal("mu", shape=(8, 1)), pt.tanh(a), 0.4, shape=(8, 4))
    pm.Poisson("y", pt.exp(h), observed=np.resize(COUNTS, (8, 4)))


@kind("u w intercept")
def two_maps_that_sum_to_zero():
    u, w = (pm.HalfNormal(f"sd_{x}") * pm.ICAR(x, W=ring(36)) for x in "uw")
    eta = pm.Normal("intercept") + u + w[::-1] * np.linspace(-1, 1, 36)
    pm.Poisson("y", pt.exp(eta), observed=np.resize(COUNTS, 36))


@kind("u")
def sparse_car():
    weights = sparse.csr_matrix(ring(N).astype(float))
    counts(pm.CAR("u", np.zeros(N), weights, pm.Beta("alpha", 2, 2), pm.Gamma("tau", 2, 1)))


@kind("u")
def precision_matrix():
    counts(pm.MvNormal("u", np.zeros(N), tau=pm.Gamma("tau", 2, 1) * (3 * np.eye(N) - ring(N))))


@kind("u")
def less_its_mean():
    u = pm.GaussianRandomWalk("u", 0, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), shape=36)
    pm.Poisson("y", pt.exp(u - u.mean()), observed=np.resize(COUNTS, 36))


@kind("f_rotated_ intercept")
def gaussian_process():
    """Each row of its covariance's root is long."""
    cov = pm.gp.cov.Matern32(1, pm.LogNormal("length", 1, 0.5))
    f = pm.gp.Latent(cov_func=cov).prior("f", X=np.arange(36.0)[:, None])
    pm.Poisson("y", pt.exp(pm.Normal("intercept") + f), observed=np.resize(COUNTS, 36))


@kind("f", "loadings", "h")
def factors_and_many_loadings():
    """Each sets the other's squares, and the log variances set both."""
    h = ums.LatentAR1("h", 0, 0.8, pm.HalfNormal("sd"), shape=(4, 6))
    mean = pm.Normal("loadings", 1, pm.HalfNormal("spread"), shape=(4, 2)) @ pm.Normal(
        "f", shape=(2, 6)
    )
    pm.Normal("y", mean, pt.exp(h / 2), observed=np.resize(COUNTS, (4, 6)))


@kind("1|group float")
def names_as_in_bambi():
    effects = pm.Normal("1|group", 0, pm.HalfNormal("1|group_sigma"), shape=N)
    counts(pm.Normal("float") + effects)
