"""Every spelling of a model is read as the same density. What cannot be read is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import pymc_ums as ums
from tests.reading.agreement import UNCOMPILED, assert_agrees, step_density

N = 6
Y = np.array([1.0, 3, 1, 2, 5, 1])
X = np.linspace(-1, 1, N)
sigmoid = pm.math.sigmoid


def build(observe):
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu"), 0.5, 0.7, shape=N)
        observe(h, pm.Gamma("s", 8, 4))
        return model, ums.UnifiedMixtureStep([h, model["mu"], model["s"]], **UNCOMPILED)


def law(kind, y=Y):
    return lambda *args, **kwargs: kind("y", *args, observed=y, **kwargs)


normal, student, poisson = law(pm.Normal), law(pm.StudentT), law(pm.Poisson)
gamma, negative, binomial = law(pm.Gamma), law(pm.NegativeBinomial), law(pm.Binomial)
SPELLINGS = {
    "volatility": [
        lambda h, s: normal(s, pt.exp(h / 2)),
        lambda h, s: normal(s, pt.sqrt(pt.exp(h))),
        lambda h, s: normal(s, tau=1 / pt.exp(h)),
        lambda h, s: normal(s, pm.Deterministic("vol", np.exp(0.5 * h))),
        lambda h, s: normal(s, 2 ** (h / np.log(4))),
        lambda h, s: normal(s, abs(-s * pt.exp(h) ** 0.5) / s),
        lambda h, s: normal(s, pt.exp(h + pt.zeros_like(h)) / pt.exp(h[np.arange(N)] / 2)),
        lambda h, s: normal(s, pt.exp(pt.concatenate([h[:2], h[2:]]).reshape((2, 3)).ravel() / 2)),
    ],
    "student": [
        lambda h, s: student(s, sigma=pt.exp(h)),
        lambda h, s: student(s, lam=pt.exp(-2 * h)),
    ],
    "exponential": [
        lambda h, s: law(ums.ExponentialDuration)(h),
        lambda h, s: law(pm.Exponential)(pt.exp(-h)),
        lambda h, s: law(pm.Exponential)(scale=pt.exp(h)),
    ],
    "weibull": [
        lambda h, s: law(ums.WeibullDuration)(h, s),
        lambda h, s: law(ums.WeibullDuration)(pt.log(pt.exp(h)), s),
        lambda h, s: law(pm.Weibull)(s, pt.exp(h) / pt.gamma(1 + 1 / s)),
    ],
    "gamma": [
        lambda h, s: law(ums.GammaDuration)(h, s),
        lambda h, s: gamma(s, s / pt.exp(h)),
        lambda h, s: gamma(mu=pt.exp(h), sigma=pt.exp(h) / pt.sqrt(s)),
        lambda h, s: gamma(mu=pt.exp(h), sigma=pt.sqrt(pt.exp(2 * h - pt.log(s)))),
    ],
    "poisson": [
        lambda h, s: poisson(Y * pt.exp(h + X * s)),
        lambda h, s: poisson(pt.exp(np.log(Y) + h + X[:, None] @ s[None])),
        lambda h, s: poisson(pt.where(X > 0, pt.exp(h) * Y, Y / pt.exp(-h)) * pt.exp(s * X)),
    ],
    "negative binomial": [
        lambda h, s: negative(mu=pt.exp(h), alpha=s),
        lambda h, s: negative(n=s, p=sigmoid(pt.log(s) - h)),
        lambda h, s: negative(n=s, p=s / (s + pt.exp(h))),
    ],
    "binomial": [
        lambda h, s: binomial(5, logit_p=h),
        lambda h, s: binomial(5, pm.math.invlogit(h)),
        lambda h, s: binomial(5, 1 / (1 + pt.exp(-h))),
        lambda h, s: binomial(5, pt.exp(h) / (pt.exp(h) + 1)),
        lambda h, s: binomial(5, 1 - sigmoid(-h)),
    ],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_one_density(name):
    point = {"mu": np.array(0.3), "h": np.linspace(-2, 3, N), "s_log__": np.array(0.4)}
    densities = []
    for spelling in SPELLINGS[name]:
        model, step = build(spelling)
        assert all(x.source.family for x in step._direct.target.parts)
        assert_agrees(step, model, count=1)
        densities.append(step_density(step, point))
    np.testing.assert_allclose(densities, densities[0], rtol=1e-7)


NO_FAMILY = {
    "square": lambda h, s: poisson(pt.exp(h**2)),
    "softplus": lambda h, s: poisson(pt.softplus(h)),
    "background rate": lambda h, s: poisson(1e-9 + pt.exp(h)),
    "identity link": lambda h, s: poisson(h + 100),
    "clip": lambda h, s: poisson(pt.exp(pt.clip(h, -500, 500))),
    "switch": lambda h, s: poisson(pt.exp(pt.switch(h > 500, 0, h))),
    "abs": lambda h, s: poisson(pt.exp(abs(h + 500) - 500)),
    "maximum": lambda h, s: normal(0, pt.maximum(pt.exp(h), 1e-200)),
    "single precision": lambda h, s: normal(0, pt.exp(h.astype("float32"))),
    "mean and scale": lambda h, s: normal(h, pt.exp(h)),
    "student mean": lambda h, s: student(s, mu=h),
    "shape": lambda h, s: gamma(pt.exp(h), 1),
    "ordered": lambda h, s: law(pm.OrderedLogistic, Y % 3)(h, cutpoints=np.array([-1, 1.0])),
    "probit": lambda h, s: binomial(5, pm.math.invprobit(h)),
    "scaled probability": lambda h, s: binomial(5, 0.999 * sigmoid(h)),
    "other law": lambda h, s: law(pm.LogNormal)(h, 1),
    "truncated": lambda h, s: law(pm.Truncated)(pm.Normal.dist(h, 1), lower=0),
    "censored counts": lambda h, s: law(pm.Censored)(pm.Poisson.dist(pt.exp(h)), None, 5),
    "random censoring": lambda h, s: law(pm.Censored)(pm.Exponential.dist(pt.exp(h)), None, 5 + s),
    "random bound, rounded": lambda h, s: law(pm.Censored)(
        ums.ExponentialDuration.dist(h, resolution=1), None, 50 * s
    ),
    "confined by a transform": lambda h, s: pm.Laplace(
        "y", h[-1], 1, transform=pm.distributions.transforms.log, initval=1
    ),
    "potential": lambda h, s: pm.Potential("y", -(h**2).sum()),
}
QUICK = ("background rate", "ordered", "mean and scale", "random censoring", "potential")
COUPLED = {
    "centred": lambda h, s: poisson(pt.exp(h - h.mean())),
    "neighbours": lambda h, s: poisson(pt.exp(h + h[::-1])),
}
REFUSED = {
    "random index": lambda h, s: poisson(pt.exp(h[pm.Categorical("i", np.ones(N) / N)])),
    "a shape from the path": lambda h, s: pm.Potential("y", -5.0 * h[h > 0].size),
}


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in NO_FAMILY]
)
def test_what_no_family_takes_is_read_from_the_logp(name):
    """Some of these equal a family at every likely state, and must not be mistaken for it."""
    model, step = build(NO_FAMILY[name])
    assert not any(x.source.family for x in step._direct.target.parts)
    assert_agrees(step, model, spread=0.7, count=2)


@pytest.mark.parametrize("name", COUPLED)
def test_a_link_that_couples_states_makes_a_block(name):
    assert not build(COUPLED[name])[1]._direct.target.scalar


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_variable(name):
    with pytest.raises(ums.UnsupportedModelError, match=r"'y'.*NUTS"):
        build(REFUSED[name])


AFFINE = [
    lambda x, s: x + X,
    lambda x, s: 0.5 * x,
    lambda x, s: -x,
    lambda x, s: x / s,
    lambda x, s: x * X - s,
    lambda x, s: x[::-1],
    lambda x, s: x[np.array([0, 0, 2, 5, 5, 5])],
    lambda x, s: pt.broadcast_to(x[2], (N,)),
    lambda x, s: pt.where(X > 0, x, s),
    lambda x, s: pt.log(s * pt.exp(x)) / 2,
    lambda x, s: x - 0.3 * x,
    lambda x, s: x + pt.where(X > 0, s * x, 0),
    lambda x, s: pt.where(s - 2 < X, x, x + 1),
    lambda x, s: pt.stack([x, 0.5 * x]).T[:, 1],
    lambda x, s: pt.repeat(x[:3], 2),
]
NOT_AFFINE = [
    lambda x, s: abs(x),
    lambda x, s: x * x,
    lambda x, s: pt.clip(x, -1.5, 40),
    lambda x, s: pt.switch(x < 30, x, 0),
    lambda x, s: pt.tanh(x),
    lambda x, s: s / (x + 50),
    lambda x, s: x[0].set(x[1] ** 2),
]
POSITIVE = [
    lambda x, s: pt.exp(x),
    lambda x, s: pt.sqrt(s * pt.exp(x)),
    lambda x, s: ((s - 2.3) * pt.exp(x / 2)) ** 2,  # its factor changes sign
    lambda x, s: (s - 1.5) * pt.exp(x),  # and here the model's logp is -inf when it does
    lambda x, s: 1 + pt.exp(x),
]
LAWS = [
    lambda x, rate, s: poisson(rate),
    lambda x, rate, s: normal(X * s, rate),
    lambda x, rate, s: normal(x, s),
    lambda x, rate, s: student(s, lam=rate),
    lambda x, rate, s: gamma(s, rate),
    lambda x, rate, s: negative(mu=rate, alpha=s),
    lambda x, rate, s: binomial(5, rate / (1 + rate)),
    lambda x, rate, s: law(pm.Gumbel)(x, s),
    # A gentle tail: far out, PyMC's own survival function underflows.
    lambda x, rate, s: law(pm.Censored, Y / 40)(pm.Weibull.dist(0.5, rate), None, 0.125),
    lambda x, rate, s: law(ums.GammaDuration)(x, s, resolution=1),
    lambda x, rate, s: law(pm.Laplace)(x, s),
    lambda x, rate, s: law(pm.LogNormal)(x, rate),
    lambda x, rate, s: law(pm.ZeroInflatedPoisson)(s / (1 + s), rate),
    lambda x, rate, s: law(pm.BetaBinomial)(alpha=rate, beta=s, n=5),
    lambda x, rate, s: law(pm.NormalMixture)([0.3, 0.7], pt.stack([x, -x], 1), s),
    lambda x, rate, s: pm.Potential("y", s * pt.sum(Y * x - rate) - pt.dot(x, x)),
]


@settings(
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
@given(
    st.lists(st.sampled_from(AFFINE + NOT_AFFINE), max_size=3),
    st.sampled_from(POSITIVE),
    st.sampled_from(LAWS),
)
@example(AFFINE[-2:], POSITIVE[0], LAWS[0])
@example([], POSITIVE[2], LAWS[0])
@example([], POSITIVE[3], LAWS[1])
def test_a_model_of_single_states_is_read_rightly(operations, positive, observe):
    def declare(h, s):
        for operation in operations:
            h = operation(h, s)
        observe(h, positive(h, s), s)

    model, step = build(declare)
    assert step._direct.target.scalar
    assert_agrees(step, model, spread=0.7, count=3)
