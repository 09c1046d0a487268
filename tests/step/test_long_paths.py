"""What a long path does to save memory and time."""

import numpy as np
import pymc as pm
import pytest

import pymc_ums as ums
from pymc_ums.core.approximation import gaussian, slots
from pymc_ums.core.approximation.interpolated import InterpolatedApproximator
from pymc_ums.core.tuning import spans
from tests import checks
from tests.step.models import scd


@pytest.mark.usefixtures("direct_route", "uncompiled")
def test_what_is_dropped_is_computed_again_alike(monkeypatch):
    def chain():
        step = ums.UnifiedMixtureStep(model=model, rng=0)
        return checks.run(step, model.initial_point(), 40, tune=10), step._direct.target

    model = scd()
    monkeypatch.setattr(slots, "LONGEST", 0)
    expected, target = chain()
    assert target._forms
    monkeypatch.setattr(gaussian, "LONGEST_KEPT", 0)
    found, target = chain()
    assert not target._forms
    np.testing.assert_equal(found, expected)


@pytest.mark.usefixtures("direct_route", "uncompiled")
def test_parabolas_are_interpolated_in_a_shape_where_that_changes_little():
    path = ums.LatentAR1.dist(2.0, 0.95, 0.1, shape=10_000)
    y = np.round(pm.draw(ums.WeibullDuration.dist(path, 0.8), random_seed=0))
    with pm.Model() as model:
        h = ums.LatentAR1("h", pm.Normal("mu", 0, 5), 0.95, 0.1, shape=y.size)
        ums.WeibullDuration("y", h, pm.HalfNormal("gamma", 2), resolution=1.0, observed=y)
        step = ums.UnifiedMixtureStep(rng=0)
    points = checks.run(step, model.initial_point(), 50, tune=60)
    assert np.mean([np.exp(p["gamma_log__"]) for p in points]) == pytest.approx(0.8, abs=0.03)
    target, tuning, used = (
        step._direct.target,
        step.memory.tuning,
        step._direct.sampler._approximator,
    )
    assert isinstance(used, InterpolatedApproximator)

    (low, high), u = tuning.span, np.random.default_rng(0).standard_normal(y.size)
    exact = gaussian.Approximator(target, tuning.centres)
    for share, tolerance in [(-0.1, 0), (0, 1e-9), (0.3, 0.1), (1, 1e-9), (1.1, 0)]:
        found, expected = (x.at(low + share * (high - low)).colour(u) for x in (used, exact))
        assert abs(found.log_density - expected.log_density) <= tolerance

    for sd in (0.0, 0.2, 1e3):  # a shape that is stuck, or that the data say little of
        with np.errstate(all="ignore"):
            assert spans.choose(target, tuning.centres, low, np.outer([-1, 1], [sd, sd])) is None
