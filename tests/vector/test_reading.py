"""A block is the model that it was read from, far from the initial point too; or it is refused."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ums as ums
from pymc_ums.reading.linear.states import States
from tests.reading import agreement
from tests.reading.spellings import scan
from tests.vector.chains import walk

N = 14
COUNTS = np.arange(N) % 5


def read(model):
    target = agreement.read(model)
    assert not target.scalar
    return target


def a_branch_that_is_nan(a, b):
    share = pm.Normal("share", 0.1)
    return a + pt.switch(share > 0, pt.sqrt(share) * b, 0.0)


def switches_that_another_step_moves(a, b):
    chosen = pm.Bernoulli("chosen", 0.5, shape=N)
    return pt.switch(chosen, a, b) + pm.Normal("level", shape=2)[chosen]


def running_sums(a, b):
    z = pm.Normal("z", shape=N)
    return a + 0.1 * b.cumsum() + 0.1 * z[::-1].cumsum()[::-1] + pm.Normal("echo") * z


def effects_of_every_kind(a, b):
    t, mean = np.arange(N), pm.Normal("mean")
    pm.Normal("elsewhere", mean, pm.HalfNormal("noise"), observed=[1.0, 2.0])
    table = pm.ZeroSumNormal("table", pm.HalfNormal("spread"), shape=(3, 4), n_zerosum_axes=2)
    order = pm.distributions.transforms.ordered
    rising = pm.Normal("rising", shape=2, transform=order, initval=[-1.0, 1.0])
    return a + b + table[t % 3, t % 4] + rising[t % 2] + pm.Normal("own", mean, shape=5)[t % 5]


def potentials(a, b):
    pm.Potential("either_sign", pm.Uniform("weight", -3, 1) * 0.01 * (a**2).sum())
    pm.Potential("not_quadratic", -pt.abs(pt.diff(b)).sum())
    return a + b


@pytest.mark.parametrize(
    "link",
    [
        a_branch_that_is_nan,
        switches_that_another_step_moves,
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (running_sums, effects_of_every_kind, potentials)
        ),
    ],
)
def test_the_density_is_the_models(link):
    with pm.Model() as model:
        eta = link(walk("a", N, pm.HalfNormal("sigma")), walk("b", N, 0.5))
        pm.Poisson("y", pt.exp(eta), observed=COUNTS)
    target, rng = read(model), np.random.default_rng(0)
    inner = target.structure.model
    logp, own = (
        inner.compile_logp(mode="FAST_COMPILE"),
        target.point_of(target.default, target.start),
    )

    def gap(point):
        with np.errstate(all="ignore"):
            found, h = target.evaluate(target.pack(point)), target.states_at(point)
            ours = found.log_prior + found.prior.log_density(h) + found.log_likelihood(h).sum()
            return ours - logp(point)

    def moved(x):
        return (
            rng.integers(2, size=x.shape) if x.dtype.kind == "i" else np.array(rng.normal(x, 0.5))
        )

    for _ in range(6):
        point = {name: moved(x) for name, x in target.point.items()}
        other = point | {name: moved(point[name]) for name in own}
        assert gap(point) - gap(other) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_the_missing_part_of_a_vector_is_not_drawn_as_if_the_rest_were_missing_too():
    y = np.ones((N, 2))
    y[3, 0] = np.nan
    with pm.Model() as model:
        mean = pt.stack([walk("a", N, 0.5), walk("b", N, 0.5)], axis=1)
        pm.MvNormal("y", mean, [[1, 0.95], [0.95, 1]], observed=y)
    target = read(model)
    assert not target.leaves
    at = [target.pack(target.point | {"y_unobserved": np.full(1, x)}) for x in (1.0, 2.0)]
    near, far = (target.evaluate(x).prior.log_density(target.start) for x in at)
    assert near - far == pytest.approx((3 - 1.9) / (2 * (1 - 0.95**2)))


def test_a_misreading_of_a_long_prior_is_refused(monkeypatch):
    """At the initial point, where the paths are 0, it does not show."""
    with pm.Model() as model:
        walks = walk("a", 100, 1.0), walk("b", 100, 1.0)
        pm.Normal("y", sum(walks), observed=np.full(100, 30.0))
    right = States.entries
    monkeypatch.setattr(States, "entries", lambda *a: (x := right(*a)) and x.times(1.1))
    with pytest.raises(ums.UnsupportedModelError, match="misread"):
        ums.UnifiedMixtureStep(model=model)


def the_whole_past():
    h = walk("h", 3000, 0.1)
    weights = pm.Beta("keep", 2, 2) ** np.arange(3000)
    pm.Poisson("y", pt.exp((weights * h).cumsum()), observed=np.ones(3000))


def series_that_all_see_each_other():
    h = pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(0, 1, shape=1000), shape=(1000, 40))
    pm.Poisson("y", pt.exp(h - h.mean(axis=0)), observed=np.ones((1000, 40)))


def correlated_shocks():
    root = pm.HalfNormal("s") * np.linalg.cholesky(0.5 * np.eye(500) + 0.5)
    h = (pm.Normal("z", shape=(100, 500)) @ root.T).cumsum(0)
    pm.Poisson("y", pt.exp(h), observed=np.ones((100, 500)))


def a_wide_walk():
    law = {"mu": np.zeros(200), "cov": 0.5 * np.eye(200) + 0.5}
    h = pm.MvGaussianRandomWalk("h", **law, init_dist=pm.MvNormal.dist(**law), shape=(200, 200))
    pm.Poisson("y", pt.exp(h), observed=np.ones((200, 200)))


@pytest.mark.parametrize(
    ("declare", "culprit"),
    [
        (the_whole_past, "y"),
        (series_that_all_see_each_other, "y"),
        (correlated_shocks, "z"),
        (a_wide_walk, "h"),
    ],
)
def test_a_state_too_wide_is_refused_before_memory_is_taken(declare, culprit):
    """Their entries would take a gigabyte or more."""
    with pm.Model():
        declare()
        tracemalloc.start()
        try:
            message = rf"because of '{culprit}'.*\d{{3}} wide.*limit is 300.*NUTS"
            with pytest.raises(ums.UnsupportedModelError, match=message):
                read(pm.modelcontext(None))
            assert tracemalloc.get_traced_memory()[1] < 100e6
        finally:
            tracemalloc.stop()


def test_a_wide_scan_is_not_blamed_for_its_gains():
    with pm.Model() as model:
        z, gain = pm.Normal("z", shape=(100, 200)), pm.Normal("gain", 0, 0.01, shape=(200, 200))
        h = scan(lambda e, x, gain: gain @ x + e, [z], [pt.zeros(200)], [gain])
        pm.Poisson("y", pt.exp(h), observed=np.ones((100, 200)))
    with pytest.raises(ums.UnsupportedModelError, match="takes in too many others"):
        read(model)
