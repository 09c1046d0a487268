"""A chain in which a variable never moves is an error."""

import multiprocessing

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError

import pymc_ums as ums
from pymc_ums.reading.lowering.scalar import ScalarTarget
from pymc_ums.step.frozen import FEWEST_DRAWS, MOST_DRAWS, FrozenWatch
from tests.step.models import QUIET, scd


def draws_until_error(watch, points):
    for count, point in enumerate(points, start=1):
        try:
            watch(point)
        except SamplingError as error:
            return count, str(error)
    return None, ""


@pytest.mark.parametrize(("draws", "due"), [(200, 200), (10**6, MOST_DRAWS), (None, MOST_DRAWS)])
def test_the_error_names_each_variable_and_its_elements(draws, due):
    watch = FrozenWatch({"a_log__": "a", "b": "b", "c": "c", "k": "k"}, draws)
    points = (
        {
            "a_log__": np.array(1.0),
            "b": np.array([t, 2.0]),
            "c": np.array(1.0 * t),
            "k": np.array(0),
        }
        for t in range(2000)
    )
    count, message = draws_until_error(watch, points)
    assert count == due
    assert message.startswith("'a', 'b' (1 of 2 elements, from [1]) never moved")


def test_a_short_chain_and_one_late_move_pass():
    still = [{"a": np.array(1.0)}] * (FEWEST_DRAWS - 1)
    assert draws_until_error(FrozenWatch({"a": "a"}, len(still)), still)[0] is None
    points = [*still, {"a": np.array(2.0)}, *still]
    assert draws_until_error(FrozenWatch({"a": "a"}, len(points)), points)[0] is None


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("cores", [1, 2])
def test_pm_sample_raises_it_from_any_process(monkeypatch, cores):
    if cores > 1 and "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("the planted fault reaches only a forked worker")
    right = ScalarTarget.point_of
    monkeypatch.setattr(
        ScalarTarget, "point_of", lambda *given: right(*given) | {"sigma_log__": np.array(-1.0)}
    )
    with scd():
        options = {"tune": 5, "chains": 2, "cores": cores, "random_seed": 0, **QUIET}
        options |= {"step": ums.UnifiedMixtureStep(), "mp_ctx": "fork" if cores > 1 else None}
        assert pm.sample(5, **options).posterior.sizes["draw"] == 5
        with pytest.raises(SamplingError, match=r"^'sigma' never moved in 60 draws"):
            pm.sample(60, **options)
