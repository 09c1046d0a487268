"""What a long path does to save memory and time."""

import numpy as np
import pytest

import pymc_ums as ums
from pymc_ums.core.approximation import gaussian, slots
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
