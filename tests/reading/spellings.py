"""Ways to write a path of N states, and things that are nearly one. Each takes (a, s)."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

from pymc_ums.reading.spellings import PointMap

N = 6
GAPS = np.array([0.5, 1, 2, 0.3, 1, 4])
TIES = np.array([0, 1, 0, 0, 2, 0.5])
normal = pm.Normal.dist
INNER = {"mode": "FAST_COMPILE"} if pytensor.__version__ < "3" else {}


def scan(step, sequences, first, parameters=(), **options):
    arguments = step, sequences, first, list(parameters)
    return pytensor.scan(*arguments, return_updates=False, **INNER, **options)


def z(shape=N, mean=0, sd=1):
    return pm.Normal("z", mean, sd, shape=shape)


def after(first, rest):
    return pt.concatenate([pt.as_tensor(first)[None], rest])


def stationary_scan(a, s):
    shocks, phi = z(), pt.tanh(a)
    first = shocks[0] / pt.sqrt(1 - phi**2)
    return a + s * after(first, scan(lambda e, x, k: k * x + e, [shocks[1:]], [first], [phi]))


def scan_from_a_start(a, s):
    first = pm.Normal("first", 1, 2)
    rest = scan(lambda e, x, a, s: a + 0.7 * (x - a) + s * e, [z(N - 1)], [first], [a, s])
    return pt.concatenate([[first], rest])


def scan_by_position(a, s):
    def step(t, x, shocks, s):
        return 0.5 * x + s * shocks[t]

    return scan(step, [pt.arange(N)], [a], [z(), s])


def scan_with_two_outputs(a, s):
    def step(e, x, s):
        now = 0.5 * x + s * e
        return now, 2 * now + 1

    return scan(step, [z()], [a, None], [s])[1]


def scan_over_gaps(gaps):
    def spell(a, s):
        keep = pt.exp(-s * gaps)
        return scan(lambda e, k, x: k * x + pt.sqrt(1 - k**2) * e, [z(), keep], [a])

    return spell


def batched_scan(a, s):
    phi = pm.Uniform("phi", -1, 1, shape=2)
    return scan(lambda e, x, k, s: k * x + s * e, [z((N, 2))], [pt.zeros(2)], [phi, s]).T


def lags(count, initial=None, taps=None):
    initial = pt.constant(np.linspace(0.1, 0.3, count)) if initial is None else initial
    return {"initial": initial, "taps": taps or list(range(-count, 0))}


def two_lags(e, u, v, a, s):
    return a + 0.2 * u + pt.tanh(a + 0.3) * v + s * e


def two_lags_from_the_first_shocks(a, s):
    shocks = z()
    first = 2 * s * shocks[:2]
    return pt.concatenate([first, scan(two_lags, [shocks[2:]], [lags(2, first)], [a, s])])


def cholesky():
    return pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))[0]


def var(shocks, first=None):
    gain = pm.Normal("gain", 0, 0.3, shape=(2, 2))
    first = pm.Normal("first", shape=2) if first is None else first
    return scan(lambda e, x, gain: gain @ x + e, [shocks], [first], [gain]).T


def var_with_two_lags(a, s):
    def step(e, regressor, older, last, gains, root, a):
        return a * regressor + gains[0] @ last + pt.dot(older, gains[1]) + root @ e

    parameters = pm.Normal("gains", 0, 0.3, shape=(2, 2, 2)), cholesky(), a
    return scan(step, [z((2, N)).T, pt.constant(GAPS)], [lags(2, pt.zeros((2, 2)))], parameters).T


def level_and_slope(a, s):
    def step(e, f, level, slope, s):
        return level + slope + s * e, 0.9 * slope + 0.1 * f, level - slope

    shocks = z(), pm.Normal("w", a, s, shape=N)
    level, _, other = scan(step, shocks, [a, pt.zeros(()), None], [s])
    return level + 0.1 * other


def custom(step, first=lambda: pt.zeros(()), **options):
    def law(a, s, size):
        def draw(*arguments):
            now = step(*arguments)
            return now, collect_default_updates([now])

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return pytensor.scan(draw, [], [first()], [a, s], n_steps=N, **INNER)[0]

    return lambda a, s: pm.CustomDist("h", a, s, dist=law, **options)


def sde(function, start=lambda: normal(1, 2), shape=N):
    return lambda a, s: pm.EulerMaruyama("h", 0.1, function, (a, s), init_dist=start(), shape=shape)


def loop(step, shape=()):
    def spell(a, s):
        states = [pm.Normal("h0", a, 2, shape=shape)]
        for t in range(1, N):
            states.append(step(t, states, a, s))
        return pt.stack(states).T

    return spell


def loop_over_a_vector(a, s):
    shocks = z()
    states = [3 * shocks[0]]
    for t in range(1, N):
        states.append(a + 0.8 * states[-1] + s * shocks[t])
    return pt.stack(states)


def first_shock_as_start(a, s):
    shocks = z()
    return 3 * shocks[0] + after(0.0, s * shocks[1:].cumsum())


def wider_first_shock(a, s):
    shocks = z()
    return pt.concatenate([5 * shocks[:1], a + s * shocks[1:]]).cumsum()


def start_used_twice(a, s):
    first = pm.Normal("first")
    pm.Laplace("survey", first**2, 1, observed=0.3)
    return after(first, s * z(N - 1)).cumsum()


def two_rows(a, s):
    shocks = z((2, N))
    return (s * shocks[0]).cumsum() + 0.1 * shocks[1].cumsum()


def sized_by_the_shocks(a, s):
    shocks = z()
    return (pm.HalfNormal("own", shape=shocks.shape) * shocks + pt.zeros_like(shocks)).cumsum()


def named_dims(a, s):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"day": range(N), "shop": range(2)})
    scale = pmd.HalfNormal("scale", dims="shop") * pmd.Data("gap", GAPS, dims="day")
    shocks = pmd.Normal("z", pmd.Uniform("drift", -1, 1), scale, dims=("day", "shop"))
    return pmd.Deterministic("h", shocks.cumsum("day"), dims=("shop", "day")).values


def tied_by_dims(a, s):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"day": range(N), "shop": range(2)})
    common = (pmd.HalfNormal("scale") * pmd.Normal("z", dims="day")).cumsum("day")
    own = pmd.Normal("w", 0, 0.3, dims=("day", "shop")).cumsum("day")
    shop = pmd.ZeroSumNormal("effect", core_dims="shop")
    return (common + own - own.mean("shop") + shop).transpose("shop", "day").values


SPELLINGS = {
    "scaled before": lambda a, s: a + (0.1 * a + s * z()).cumsum(),
    "scaled after": lambda a, s: a + s * pt.cumsum(z()),
    "scaled shocks": lambda a, s: z(N, a, s).cumsum(),
    "negative scale": lambda a, s: (a - z(N, 1) / s).cumsum(),
    "free start": lambda a, s: after(pm.Normal("first", a, 3), s * z(N - 1)).cumsum(),
    "heavy start": lambda a, s: after(pm.Laplace("first", 0, 1), s * z(N - 1)).cumsum(),
    "zero start": lambda a, s: pt.concatenate([pt.zeros(1), z(N - 1, 0, s)]).cumsum(),
    "zero start, after": lambda a, s: after(0.0, (s * z(N - 1)).cumsum()),
    "start set": lambda a, s: pt.set_subtensor((s * z())[0], a).cumsum(),
    "start added": lambda a, s: pt.inc_subtensor((s * z())[0], a).cumsum(),
    "shocks added to some steps": lambda a, s: (a * GAPS)[2:-1].inc(s * z(N - 3)).cumsum(),
    "start is the drift": lambda a, s: after(a, a + s * z(N - 1)).cumsum(),
    "start used twice": start_used_twice,
    "first shock as start": first_shock_as_start,
    "wider first shock": wider_first_shock,
    "last shock unused": lambda a, s: after(a, s * z()[:-1]).cumsum(),
    "backwards": lambda a, s: (s * z())[::-1].cumsum()[::-1],
    "along rows": lambda a, s: (pm.HalfNormal("own", shape=(2, 1)) * z((2, N))).cumsum(axis=1),
    "down columns": lambda a, s: (
        pt.concatenate([pt.zeros((1, 2)), z((N - 1, 2), 0, s)]).cumsum(axis=0).T
    ),
    "starts of a batch": lambda a, s: pt.concatenate(
        [pm.Normal("first", shape=2)[:, None], s * z((2, N - 1))], axis=1
    ).cumsum(-1),
    "flattened": lambda a, s: (s * z((2, N // 2))).cumsum(),
    "triangle of ones": lambda a, s: pt.dot(np.tri(N), s * z()),
    "two rows": two_rows,
    "sized by the shocks": sized_by_the_shocks,
    "gaps": lambda a, s: (a * GAPS + s * np.sqrt(GAPS) * z()).cumsum(),
    "ties": lambda a, s: (a + s * np.sqrt(TIES) * z()).cumsum(),
    "scale starts at zero": lambda a, s: (0.1 + a * z()).cumsum(),
    "scale switched off": lambda a, s: (pm.Bernoulli("on", 0.5) * s * z()).cumsum(),
    "scale with a break": lambda a, s: (
        pt.switch(pm.DiscreteUniform("when", 0, N) > np.arange(N), s, 2) * z()
    ).cumsum(),
    "scale is a path": lambda a, s: (
        pt.exp(0.2 * pm.Normal("inner", shape=N).cumsum()) * z()
    ).cumsum(),
    "stationary scan": stationary_scan,
    "scan from a start": scan_from_a_start,
    "scan by position": scan_by_position,
    "scan with two outputs": scan_with_two_outputs,
    "scan over gaps": scan_over_gaps(GAPS),
    "scan over ties": scan_over_gaps(TIES),
    "scan scaled by zero": lambda a, s: scan(lambda e, x, a: 1 + x / 2 + a * e, [z()], [s], [a]),
    "batched scan": batched_scan,
    "custom scan": custom(lambda x, a, s: normal(a + 0.5 * x, s)),
    "custom scan, added shock": custom(lambda x, a, s: 0.5 * x + s * normal()),
    "custom cumsum, shifted": lambda a, s: pm.CustomDist(
        "h", a, s, dist=lambda a, s, size: a + s * normal(size=size).cumsum(), shape=N
    ),
    "custom cumsum": lambda a, s: pm.CustomDist(
        "h", a, s, dist=lambda a, s, size: normal(a, s, size=size).cumsum(), shape=N
    ),
    "sde": sde(lambda x, a, s: (2 * (a - x), s)),
    "sde without pull": sde(lambda x, a, s: (a, s), shape=(2, N)),
    "loop": loop(lambda t, h, a, s: pm.Normal(f"h{t}", a + 0.5 * (h[-1] - a), s)),
    "loop over gaps": loop(lambda t, h, a, s: pm.Normal(f"h{t}", h[-1], s * GAPS[t])),
    "loop of vectors": loop(lambda t, h, a, s: pm.Normal(f"h{t}", h[-1], s), shape=2),
    "loop of shocks": loop(lambda t, h, a, s: h[-1] + a + s * pm.Normal(f"z{t}")),
    "loop over a vector": loop_over_a_vector,
    "named dims": named_dims,
}

GAIN, COV = np.array([[0.5, 0.2], [-0.3, 0.1]]), np.array([[1.0, 0.6], [0.6, 2.0]])
WIDE_SCANS = {
    "two lags": lambda a, s: scan(two_lags, [z()], [lags(2, pm.Normal("first", shape=2))], [a, s]),
    "two lags from the first shocks": two_lags_from_the_first_shocks,
    "two lags by position": lambda a, s: scan(
        lambda t, u, v, e, a, s: two_lags(e[t], u, v, a, s), [pt.arange(N)], [lags(2)], [z(), a, s]
    ),
    "seasonal lag": lambda a, s: scan(
        two_lags, [z(N, a, s * GAPS)], [lags(4, taps=[-4, -1])], [a, -s]
    ),
    "panel with two lags": lambda a, s: (
        scan(two_lags, [z((N, 2))], [lags(2, pt.zeros((2, 2)))], [pm.Normal("own", shape=2), s]).T
    ),
    "VAR": lambda a, s: var(z((N, 2), a) * pm.HalfNormal("own", shape=2)),
    "VAR of correlated shocks": lambda a, s: var(z((N, 2)) @ cholesky().T),
    "VAR of MvNormal shocks": lambda a, s: var(pm.MvNormal("z", 0, chol=cholesky(), shape=(N, 2))),
    "VAR from its first shock": lambda a, s: var(
        (e := pm.MvNormal("z", pt.stack([a, s]), s * COV, shape=(N + 1, 2)))[1:], e[0]
    ),
    "VAR over gaps": lambda a, s: var((GAPS[:, None] * z((N, 2)) @ (s * GAIN))[:, ::-1]),
    "VAR with two lags": var_with_two_lags,
    "level and slope": level_and_slope,
    "custom, two lags": custom(lambda u, v, a, s: normal(a + u / 4 + v / 2, s), lambda: lags(2)),
    "custom VAR": lambda a, s: (
        custom(lambda x, a, s: pm.MvNormal.dist(a + GAIN @ x, s * COV), lambda: pt.zeros(2))(a, s).T
    ),
}
SPELLINGS |= WIDE_SCANS

SUMS = {  # which the block reads as they stand
    "correlated shocks": lambda a, s: (z((2 * N, 2)) @ cholesky().T).cumsum(0)[N:].T,
    "MvNormal shocks": lambda a, s: pm.MvNormal("z", 0, s * COV, shape=(2 * N, 2)).cumsum(0)[N:].T,
    "double sum": lambda a, s: (a + (0.1 * s * z(2 * N)).cumsum()).cumsum()[N:],
    "outer": lambda a, s: pt.outer(pm.Normal("own", 1, 1, shape=2), (s * z()).cumsum()),
    "tensordot": lambda a, s: pt.tensordot(GAIN * s, z((N, 2)).cumsum(0), axes=[[1], [1]]),
    "named dims, tied": tied_by_dims,
}

NEAR_MISSES = {
    "Student-t shocks": (
        lambda a, s: pm.StudentT("z", 4, shape=N).cumsum(),
        "cumsum over 'z'.*is StudentT.*pm.Normal",
    ),
    "squared shocks": (lambda a, s: (z() ** 2).cumsum(), "not linear"),
    "ordered shocks": (
        lambda a, s: pm.Normal(
            "z", shape=N, transform=pm.distributions.transforms.ordered, initval=np.arange(N)
        ).cumsum(),
        "'z' has a transform",
    ),
    "centred shocks": (lambda a, s: ((e := z()) - e.mean()).cumsum(), "not linear"),
    "moving average": (lambda a, s: ((e := z(N + 1))[1:] + e[:-1]).cumsum(), "several shocks"),
    "repeated shocks": (lambda a, s: z(3)[[0, 0, 1, 1, 2, 2]].cumsum(), "share shocks"),
    "scale from the shocks": (
        lambda a, s: (pm.HalfNormal("own", pt.exp((e := z())[0])) * e).cumsum(),
        "depend on its own shocks",
    ),
    "scales switched off": (
        lambda a, s: (pm.Bernoulli("on", 0.9, shape=N) * z()).cumsum(),
        "can be zero",
    ),
    "nearly linear scan": (
        lambda a, s: scan(lambda e, x: 0.5 * x + 1e-12 * x**3 + e, [z()], [a]),
        "scan over 'z'.*not linear",
    ),
    "scan clipped far out": (
        lambda a, s: scan(lambda e, x: pt.clip(x, -1e6, 1e6) + e, [z()], [a]),
        "not linear",
    ),
    "shock scaled by the state": (
        lambda a, s: scan(lambda e, x: x + x * e, [z()], [s]),
        "depend on its own shocks",
    ),
    "two lags through tanh": (
        lambda a, s: scan(lambda e, u, v: u / 4 + pt.tanh(v) + e, [z()], [lags(2)]),
        "scan over 'z'.*not linear, because of `[tT]anh`",
    ),
    "two lags of Student-t": (
        lambda a, s: scan(two_lags, [pm.StudentT("z", 4, shape=N)], [lags(2)], [a, s]),
        "scan over 'z'.*is StudentT",
    ),
    "moving average in a scan": (
        lambda a, s: scan(
            lambda e, f, u, v: u / 4 + v / 2 + e + f,
            [{"input": z(N + 1), "taps": [-1, 0]}],
            [lags(2)],
        ),
        "share shocks.*moving average",
    ),
    "a state with no shock": (
        lambda a, s: scan(lambda e, u, v: (u + v, v + e), [z()], [a, s])[0],
        "2 states, but Normal shocks for only 1",
    ),
    "two lags switched off": (
        lambda a, s: scan(two_lags, [z()], [lags(2)], [a, s * pm.Bernoulli("on", 0.9)]),
        "can be zero",
    ),
    "singular loadings": (
        lambda a, s: var(z((N, 2)) @ (s * np.ones((2, 2)))),
        "no shock of their own",
    ),
    "a start made of a step's shock": (
        lambda a, s: scan(two_lags, [e := z()], [lags(2, e[:2])], [a, s]),
        "initial values depend on the shocks",
    ),
    "custom Student-t": (
        custom(lambda x, a, s: pm.StudentT.dist(4, mu=x, sigma=s)),
        "'h'.*StudentT",
    ),
    "custom ARCH": (
        custom(lambda x, a, s: normal(x, s + x**2)),
        "'h'.*scale.*depends on its state",
    ),
    "custom logp": (
        custom(lambda x, a, s: normal(x, s), logp=lambda h, a, s: -(h**4)),
        "'h'.*logp of its own",
    ),
    "double well": (sde(lambda x, a, s: (x - x**3, s)), "'h'.*not linear"),
    "geometric sde": (sde(lambda x, a, s: (a * x, s * x)), "'h'.*diffusion"),
    "sde with a heavy start": (
        sde(lambda x, a, s: (a, s), lambda: pm.Laplace.dist(0, 1)),
        "'h'.*init_dist is Laplace",
    ),
    "loop through tanh": (
        loop(lambda t, h, a, s: pm.Normal(f"h{t}", pt.tanh(h[-1]), s)),
        "'h5'.*not linear",
    ),
    "loop with two lags": (
        loop(lambda t, h, a, s: pm.Normal(f"h{t}", sum(h[-2:]) / 2, s)),
        "more than one later state",
    ),
    "loop of Student-t": (
        loop(lambda t, h, a, s: pm.StudentT(f"h{t}", 4, mu=h[-1], sigma=s)),
        "'h5' is StudentT",
    ),
}

COUNTS = np.array([0, 3, 1, 2, 5, 1])


def counts_on(spell):
    with pm.Model() as model:
        h = spell(pm.Normal("a"), pm.HalfNormal("s"))
        pm.Poisson("y", pt.exp(h), observed=np.tile(COUNTS, (2, 1)) if h.ndim == 2 else COUNTS)
    return model


def assert_same_density(respelling, seed=0):
    """The densities agree at a random point, with the Jacobian taken from the map's own matrix."""
    rng, old, new = np.random.default_rng(seed), respelling.original, respelling.model
    points = PointMap(respelling.stages, {"mode": "FAST_COMPILE"})
    point = {
        name: np.asarray(x + 0.4 * rng.standard_normal(x.shape)) if x.dtype.kind == "f" else x
        for name, x in old.initial_point(0).items()
    }
    inner = points.inward(point)
    gone, made = sorted(point.keys() - inner.keys()), sorted(inner.keys() - point.keys())

    def moved(name, position, step):
        nudged = point | {name: point[name].copy()}
        nudged[name][position] += step
        return np.concatenate([points.inward(nudged)[x] for x in made], axis=None)

    places = [(name, i) for name in gone for i in np.ndindex(point[name].shape)]
    matrix = [(moved(*place, 1e-5) - moved(*place, -1e-5)) / 2e-5 for place in places]
    theirs = old.compile_logp(mode="FAST_COMPILE")(point)
    ours = new.compile_logp(mode="FAST_COMPILE")(inner)
    assert np.isfinite(theirs)
    np.testing.assert_allclose(ours + (np.linalg.slogdet(matrix)[1] if gone else 0), theirs, 1e-7)
    for name, x in points.outward(inner).items():
        np.testing.assert_allclose(x, point[name], atol=1e-10)
    derived = [new[name] for name in gone]
    values = new.compile_fn(
        new.replace_rvs_by_values(derived),
        inputs=new.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    for name, x in zip(gone, values(inner), strict=True):
        np.testing.assert_allclose(x, point[name], atol=1e-10)
