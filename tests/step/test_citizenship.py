"""The step inside ``pm.sample``."""

import io
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.step_methods.state import equal_dataclass_values
from rich.console import Console
from rich.progress import Progress

import pymc_ums as ums
from benchmarks.cases import simulate
from tests import checks
from tests.step.models import QUIET, draws, scd

METHODS = ["adaptive", "paper"]


@pytest.fixture(scope="module", params=METHODS)
def fitted(request):
    model = scd()
    with model:
        step = ums.UnifiedMixtureStep(method=request.param)
        options = {"step": step, "tune": 60, "draws": 30, "chains": 2, "random_seed": 1, **QUIET}
        return model, options, pm.sample(cores=1, **options)


@pytest.fixture
def fresh(fitted):
    """Makes copies of the fitted model and its step, which has forgotten its chain."""

    def copy():
        model, step = cloudpickle.loads(pickled)
        step.set_rng(np.random.default_rng(0))
        return model, step

    pickled = cloudpickle.dumps((fitted[0], fitted[1]["step"]))
    return copy


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.quick_for("fork", "adaptive")
def test_a_seed_gives_the_same_draws_in_any_process(fitted, context):
    model, options, idata = fitted
    again = pm.sample(model=model, cores=2, mp_ctx=context, **options)
    for name in ("h", "sigma", "gamma"):
        np.testing.assert_array_equal(draws(again, name), draws(idata, name))
    assert np.unique(draws(idata, "h")[..., 0]).size > 40


def test_statistics_survive_netcdf(fitted, tmp_path):
    idata = fitted[2]
    idata.to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    assert set(loaded.sample_stats.data_vars) == {
        "path_acceptance",
        "parameter_acceptance",
        "sweeps",
        "model_checksum",
        *["diverging"] * (fitted[1]["step"].method == "adaptive"),
    }
    assert 0.5 < float(loaded.sample_stats["path_acceptance"].mean()) <= 1
    np.testing.assert_array_equal(draws(loaded, "h"), draws(idata, "h"))


def test_acceptance_is_on_the_progress_bar(fitted):
    model, options, _ = fitted
    step = options["step"]
    columns, fields = step._progressbar_config()
    (update,) = step._make_progressbar_update_functions()
    shown = update({"path_acceptance": 0.912, "parameter_acceptance": 0.5, "sweeps": 2})
    assert shown.keys() == fields.keys()
    console = Console(file=io.StringIO())
    with Progress(*columns, console=console) as bar:
        bar.add_task("", **shown)
    assert "0.91" in console.file.getvalue()
    pm.sample(model=model, cores=1, **options | {"progressbar": True})


def test_an_interrupt_keeps_the_draws(fitted):
    def interrupt(trace, draw):
        if draw.draw_idx == 75:
            raise KeyboardInterrupt

    model, options, idata = fitted
    partial = pm.sample(model=model, cores=1, callback=interrupt, **options)
    np.testing.assert_array_equal(draws(partial, "h")[0], draws(idata, "h")[0, :16])


@pytest.mark.parametrize("tuning", [True, False])
def test_sampling_state_round_trips(fresh, tuning):
    model, step = fresh()
    point = model.initial_point()
    for _ in range(40):
        point, _ = step.step(point)
    if not tuning:
        step.stop_tuning()
    state = step.sampling_state
    first = checks.run(step, point, 5, tune=20)[-1]
    assert not equal_dataclass_values(step.sampling_state, state)
    for resumed in (step, fresh()[1]):
        resumed.sampling_state = pickle.loads(pickle.dumps(state))
        assert equal_dataclass_values(resumed.sampling_state, state)
        np.testing.assert_array_equal(checks.run(resumed, point, 5, tune=20)[-1]["h"], first["h"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("uncompiled")
def test_nothing_adapts_after_tuning_and_the_point_is_left_alone(method):
    model = scd()
    step = ums.UnifiedMixtureStep([model["h"], model["phi"]], model=model, method=method, rng=0)
    point = checks.run(step, model.initial_point(), 1, tune=60)[0]
    point = dict(reversed(point.items()))
    memory, copy = step.sampling_state.memory, {name: x.copy() for name, x in point.items()}
    for new in checks.run(step, point, 120, tune=0):
        assert list(new) == list(point)
        assert not np.shares_memory(new["h"], point["h"])
        assert new["mu"] == point["mu"]
    assert equal_dataclass_values(step.sampling_state.memory, memory)
    assert equal_dataclass_values(point, copy)


@pytest.mark.usefixtures("uncompiled")
def test_without_tuning_the_moves_do_not_depend_on_the_start():
    model, memories = scd(), []
    step = ums.UnifiedMixtureStep(model=model)
    for shift in (0.0, 0.5):
        step.set_rng(np.random.default_rng(0))
        checks.run(
            step, {k: np.asarray(x + shift) for k, x in model.initial_point().items()}, 3, tune=0
        )
        memories.append(step.sampling_state.memory)
    assert equal_dataclass_values(*memories)


@pytest.mark.parametrize("n", [200, 120])
def test_set_data_takes_effect(n):
    y, options = (
        50 * simulate("weibull", n=n, seed=2),
        {"tune": 60, "draws": 20, "chains": 1, **QUIET},
    )
    with scd():
        step = ums.UnifiedMixtureStep()
        pm.sample(step=step, **options)
        pm.set_data({"data": y})
        reused = pm.sample(step=step, random_seed=0, **options)
        pm.set_data({"data": np.where(np.arange(n) == 7, -1.0, y)})
        with pytest.raises(ValueError, match=r"'y'.*position 7"):
            pm.sample(step=step, **options)
    with scd(y):
        fresh = pm.sample(step=ums.UnifiedMixtureStep(), random_seed=0, **options)
    np.testing.assert_array_equal(draws(reused, "h"), draws(fresh, "h"))


@pytest.mark.usefixtures("uncompiled")
def test_containers_give_the_same_draws():
    y, paths = np.array([3, 1, 40, 7, 2]), []
    kinds = [y.astype(float), list(y), y, y.astype("float32"), xr.DataArray(y)]
    for observed in [*kinds, pd.Series(y), pd.Series(y, dtype="Int64")]:
        with pm.Model() as model:
            ums.GammaDuration("y", ums.LatentAR1("h", 1, 0.5, 1, shape=5), 2.3, observed=observed)
            step = ums.UnifiedMixtureStep(rng=0)
        paths.append(checks.run(step, model.initial_point(), 5, tune=5)[-1]["h"])
    assert np.ptp(paths, axis=0).max() == 0
