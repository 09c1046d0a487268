import shutil

import pytest
import xarray as xr

from pymc_ums.many import sampling
from tests.many import released


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the stored fits, beside a sampler that fails if it is called."""
    if not released.FOLDER.exists():
        pytest.skip("digests depend on the versions, and none of the stored fits has these")

    def sample(*args, **kwargs):
        raise RuntimeError("fitted again")

    monkeypatch.setattr(sampling, "sample", sample)
    return shutil.copytree(released.FOLDER, tmp_path / "fits")


@pytest.mark.parametrize("name", ["volatility", "durations"])
def test_a_released_fit_is_reread(name, folder):
    fits = released.fit(getattr(released, name), folder)
    assert not fits.errors
    stored = xr.load_dataset(next(folder.glob(f"{name}-*")), group="posterior", engine="h5netcdf")
    xr.testing.assert_equal(fits.results[name].posterior["phi"], stored["phi"])


def test_a_released_forecast_is_reread(folder):
    stored = xr.load_dataset(next(folder.glob("10-*")), engine="h5netcdf")
    found = released.roll(folder).isel(origin=0, drop=True)
    xr.testing.assert_equal(found.drop_vars("error"), stored)


def test_a_released_fit_of_a_model_in_doubt_is_not(folder):
    with pytest.warns(UserWarning, match="fitted again"):
        assert not released.fit(released.hidden_prior, folder).results
