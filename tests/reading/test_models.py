"""Paths, priors, batches and bad data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ums as ums
from tests.reading.agreement import UNCOMPILED, assert_agrees

Y = np.array([0.5, 3, 1, 2.5, 5, 1])
PANEL = np.array([Y, 2 * Y, Y[::-1]])
normal = pm.Normal.dist
PATHS = {
    "constants": lambda a, s: ums.LatentAR1("h", 0, 0.5, 1, shape=6),
    "expressions": lambda a, s: ums.LatentAR1(
        "h", a * s, 2 * pm.Beta("b", 2, 2) - 1, pt.sqrt(pm.InverseGamma("v", 3, 1)), shape=6
    ),
    "phi with unbounded prior": lambda a, s: ums.LatentAR1("h", 0, a, s, shape=6),
    "moving mean, restarts": lambda a, s: ums.LatentAR1("h", a * Y, 0.5, s, restart=Y == 1),
    "AR": lambda a, s: pm.AR("h", [a], s, init_dist=normal(a, 2), shape=6),
    "AR with constant": lambda a, s: pm.AR(
        "h", pm.Normal("rho", shape=2), tau=s, constant=True, init_dist=normal(0, s), shape=6
    ),
    "walk": lambda a, s: pm.GaussianRandomWalk("h", a, s, init_dist=normal(1, 100), shape=6),
    "AR(2)": lambda a, s: pm.AR("h", [a, 0.2], s, init_dist=normal(shape=2), shape=6),
    "random restarts": lambda a, s: ums.LatentAR1(
        "h", a, 0.5, s, restart=pm.Bernoulli("breaks", 0.5, shape=6, initval=Y == 1)
    ),
}
BATCHES = {
    "AR": lambda a, s: pm.AR("h", a[:, None], s, init_dist=normal(0, 2), shape=(3, 6)),
    "walk": lambda a, s: pm.GaussianRandomWalk("h", a, s, init_dist=normal(a, 3), shape=(3, 6)),
    "LatentAR1": lambda a, s: ums.LatentAR1("h", a[:, None], pt.tanh(a), s, shape=(3, 6)),
}


@pytest.mark.parametrize("name", PATHS)
def test_paths(name):
    with pm.Model() as model:
        h = PATHS[name](pm.Normal("a"), pm.HalfNormal("s"))
        pm.Exponential("y", pt.exp(h), observed=Y)
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model)


@pytest.mark.parametrize("name", BATCHES)
def test_batches_accept_by_series(name):
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mean"), pm.HalfNormal("sd"), shape=3)
        h = BATCHES[name](a, pm.HalfNormal("s", shape=3))
        ums.WeibullDuration("y", h, pm.Gamma("g", 5, 5, shape=3)[:, None], observed=PANEL)
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert_agrees(step, model)
    assert step._direct.target.layout.series.shape == (3, 3)
    assert step._direct.target.layout.shared.size == 2


@pytest.mark.parametrize("is_own", [True, False])
def test_a_panel_in_long_format_accepts_by_series_if_each_row_sees_its_own(is_own):
    series, time = np.divmod(np.random.default_rng(0).permutation(PANEL.size), 6)
    with pm.Model() as model:
        h, a = ums.LatentAR1("h", 0, 0.5, 1, shape=(3, 6)), pm.Normal("a", shape=3)
        eta = h[series, time] + a[series if is_own else np.roll(series, 1)]
        ums.ExponentialDuration("y", eta, observed=PANEL[series, time])
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert_agrees(step, model)
    assert step._direct.target.layout.series.size == 3 * is_own


@pytest.mark.parametrize(
    "mixing", ["centred", "reversed", "joint prior", "potential", "rows of data", "columns of data"]
)
def test_variables_that_mix_the_series_are_shared(mixing):
    with pm.Model() as model:
        a = (
            pm.MvNormal("a", 0, np.eye(3) + 1)
            if mixing == "joint prior"
            else pm.Normal("a", shape=3)
        )
        mu = {"centred": a - a.mean(), "reversed": a + a[::-1]}.get(mixing, a)
        h = ums.LatentAR1("h", mu[:, None], 0.5, 1, shape=(3, 6))
        if mixing == "potential":
            pm.Potential("tie", -((a[0] - a[1]) ** 2))
        eta = {"rows of data": h[::-1] + a[:, None], "columns of data": h + pt.tile(a, 2)}
        ums.ExponentialDuration("y", eta.get(mixing, h), observed=PANEL)
        step = ums.UnifiedMixtureStep(**UNCOMPILED)
    assert_agrees(step, model)
    assert step._direct.target.layout.series.size == 0


@pytest.mark.parametrize("own", [["h"], ["h", "a"], ["s", "h", "w", "a"]], ids=str)
def test_every_term_that_depends_on_our_variables_counts(own):
    with pm.Model() as model:
        a, s = pm.Normal("a"), pm.HalfNormal("s")
        w, on = pm.Dirichlet("w", np.ones(3)), pm.Bernoulli("on", 0.5)
        h = ums.LatentAR1("h", a + on, w[0], s, shape=6)
        pm.Normal("returns", a, pt.exp(h / 2), observed=Y - 2)
        ums.GammaDuration("times", h[[0, 0, 3]] * s, pm.Uniform("zeta", s, s + 1), observed=Y[:3])
        pm.Normal("survey", a * w[1], s, observed=[0.3, 2.0])
        pm.Potential("penalty", -(a**4))
        assert_agrees(ums.UnifiedMixtureStep([model[x] for x in own], **UNCOMPILED), model)


@pytest.mark.parametrize("tied", [True, False])
def test_two_paths_get_one_step_if_they_are_tied_and_else_one_each(tied):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        slow, fast = (ums.LatentAR1(x, 0, pm.Beta(f"{x}_phi", 2, 2), s, shape=6) for x in "uv")
        for i, eta in enumerate([slow + fast] if tied else [slow, fast]):
            pm.Poisson(f"y{i}", pt.exp(eta), observed=[0, 1, 5, 2, 0, 1])
        result = ums.UnifiedMixtureStep(**UNCOMPILED)
    steps = [result] if tied else result.methods
    u, v = ({"s_log__", f"{x}_phi_logodds__", x} for x in "uv")
    assert [{x.name for x in step.vars} for step in steps] == ([u | v] if tied else [u, v])
    for step in steps:
        assert_agrees(step, model)


def test_a_short_path_that_needs_a_block_is_found_beside_a_scalar_one():
    with pm.Model() as model:
        pm.Exponential("x", pt.exp(ums.LatentAR1("u", 0, 0.5, 1, shape=6)), observed=Y)
        pm.Exponential("y", pt.exp(pm.AR("v", [0.5, 0.2], init_dist=normal(), shape=6)), observed=Y)
        steps = ums.UnifiedMixtureStep(**UNCOMPILED).methods
    assert [step.vars for step in steps] == [[model.rvs_to_values[model[x]]] for x in "uv"]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (
            lambda: pm.AR("h", [0.5, 0.2], init_dist=pm.Laplace.dist(0, 1, shape=2), shape=6),
            "'h': its init_dist is Laplace",
        ),
        (lambda: pm.AR("h", [0.5], init_dist=pm.StudentT.dist(3), shape=6), "'h'.*init_dist"),
        (
            lambda: pm.MvStudentTRandomWalk(
                "h",
                nu=3,
                mu=[0, 0],
                scale=np.eye(2),
                init_dist=pm.MvNormal.dist(0, np.eye(2)),
                steps=5,
            )[:, 0],
            "'h': its innovation_dist is MvStudentT.*MvGaussianRandomWalk",
        ),
        (
            lambda: pm.RandomWalk(
                "h", init_dist=pm.Laplace.dist(0, 1), innovation_dist=pm.StudentT.dist(3), steps=5
            ),
            "'h'.*innovation_dist is StudentT",
        ),
        (lambda: pm.Normal("h", shape=6), "no latent path among 'h'"),
        (lambda: ums.LatentAR1("h", normal(), 0.5, 1, shape=6), "'h'.*not part of the model"),
        (
            lambda: ums.LatentAR1(
                "h", 0, 0.5, 1, shape=6, transform=pm.distributions.transforms.ordered
            ),
            "'h'.*transform",
        ),
    ],
)
def test_other_paths_are_refused(path, message):
    with pm.Model(), pytest.raises(ums.UnsupportedModelError, match=message):
        pm.Exponential("y", pt.exp(path()), observed=Y)
        ums.UnifiedMixtureStep(**UNCOMPILED)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (lambda h: pt.exp(h).cumsum(), "because of 'y'.*sum.*over 400 elements"),
        (
            lambda h: pt.exp(np.random.default_rng(0).random((400, 400)) @ h / 400),
            "'y'.*whole past",
        ),
        (lambda h: pt.exp(h[pm.DiscreteUniform("which", 0, 399, shape=400)]), "'y'.*index.*random"),
    ],
    ids=["a running total", "a dense sum", "a random index"],
)
def test_other_links_are_refused(link, message):
    with pm.Model(), pytest.raises(ums.UnsupportedModelError, match=message):
        h = pm.AR("h", [0.5, 0.2], init_dist=normal(), shape=400)
        pm.Exponential("y", link(h), observed=np.ones(400))
        ums.UnifiedMixtureStep(**UNCOMPILED)


def test_a_block_is_not_blamed_for_its_lags():
    with pm.Model():
        on = pm.Bernoulli("on", 0.5)
        h = pm.AR("h", [0.5, 0.2], init_dist=normal(), shape=6)
        with pytest.raises(ums.UnsupportedModelError, match="'h': nothing depends on it"):
            ums.UnifiedMixtureStep(**UNCOMPILED)
        pm.Exponential("y", pt.exp(h + on), observed=Y)
        with pytest.raises(ums.UnsupportedModelError, match=r"'on'.*discrete"):
            ums.UnifiedMixtureStep([h, on], **UNCOMPILED)
        with pytest.raises(ums.UnsupportedModelError, match=r"'h'.*Use method='adaptive'"):
            ums.UnifiedMixtureStep(method="paper", **UNCOMPILED)


def test_a_walk_that_continues_the_path_is_drawn_with_it():
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=6)
        pm.Exponential("y", pt.exp(h), observed=Y)
        pm.GaussianRandomWalk("ahead", init_dist=normal(h[-1], 1e-6), shape=3)
        point, _ = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED).step(model.initial_point())
    assert point["ahead"][0] == pytest.approx(point["h"][-1], abs=1e-5)


def test_data_are_watched_wherever_they_are():
    with pm.Model() as model:
        centre, resolution = pm.Data("centre", 0.0), pm.Data("resolution", 0.5)
        mu = pm.CustomDist("mu", logp=lambda x: -((x - centre) ** 2))
        h = ums.LatentAR1("h", mu, 0.5, 1, shape=6)
        ums.ExponentialDuration("y", h, resolution=resolution, observed=Y)
        step = ums.UnifiedMixtureStep(rng=0, **UNCOMPILED)
        pm.set_data({"centre": 5.0})
        step.step(model.initial_point())
        assert_agrees(step, model)
        pm.set_data({"resolution": 0.0})
        for _ in range(2):
            with pytest.raises(ValueError, match=r"'y': resolution is 0"):
                step.step(model.initial_point())


def test_bad_arguments():
    with pm.Model():
        on = pm.Bernoulli("on", 0.5)
        h = ums.LatentAR1("h", on, 0.5, 1, shape=6)
        with pytest.raises(ValueError, match=r"'on'.*discrete"):
            ums.UnifiedMixtureStep([h, on])
        with pytest.raises(ValueError, match="not a free variable"):
            ums.UnifiedMixtureStep([h, pm.Deterministic("twice", 2 * h)])
        with pytest.raises(ValueError, match="'adaptive' or 'paper'"):
            ums.UnifiedMixtureStep([h], method="fast")


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (
            lambda h: pm.Weibull("y", 2, pt.exp(h), observed=[1, 0, 2.0]),
            "0.0 at position 1.*resolution",
        ),
        (lambda h: pm.Exponential("y", pt.exp(h), observed=[1, 2, -1.0]), "-1.0 at position 2"),
        (lambda h: pm.Normal("y", h, 1, observed=[np.inf, 0, 1]), "inf at position 0"),
        (lambda h: pm.Poisson("y", pt.exp(h), observed=[1, -2, 3]), "-2.0 at position 1"),
        (lambda h: pm.Binomial("y", 2, logit_p=h, observed=[1, 2, 3]), "position 2.*trials"),
        (
            lambda h: pm.Poisson("y", pt.exp(h + np.array([0, np.nan, 0])), observed=[1, 2, 3]),
            "position 1",
        ),
        (lambda h: pm.Poisson("y", [1, 0, 1] * pt.exp(h), observed=[1, 2, 3]), "position 1"),
        (
            lambda h: pm.Censored(
                "y", pm.Exponential.dist(pt.exp(h)), None, 2, observed=[1, 3.0, 2]
            ),
            "3.0 at position 1.*bound",
        ),
        (
            lambda h: pm.Normal("y", 0, pt.exp(h), observed=pm.Data("d", np.ones(4))),
            r"\(3,\).*\(4,\)",
        ),
    ],
)
def test_bad_data(observe, message):
    with pm.Model():
        observe(ums.LatentAR1("h", 0, 0.5, 1, shape=3))
        with pytest.raises(ValueError, match=f"'y'.*{message}"):
            ums.UnifiedMixtureStep(**UNCOMPILED)


def test_no_exposure_and_no_count_is_no_error():
    with pm.Model() as model:
        h = ums.LatentAR1("h", 0, 0.5, 1, shape=3)
        pm.Poisson("y", np.array([1, 0, 1]) * pt.exp(h), observed=[1, 0, 3])
        assert_agrees(ums.UnifiedMixtureStep(**UNCOMPILED), model)


def test_phi_that_starts_outside_the_unit_interval():
    with pm.Model():
        ums.LatentAR1("h", 0, pm.Uniform("phi", 0, 3), 1, shape=3)
        with pytest.raises(ValueError, match=r"'h'.*phi is 1.5.*\(-1, 1\)"):
            ums.UnifiedMixtureStep(**UNCOMPILED)
