import pytest

from pymc_ums.step import method


@pytest.fixture(autouse=True)
def _no_rehearsal(monkeypatch):
    """Most of these steps never draw. The others compile their kernels when they do."""
    monkeypatch.setattr(method, "compile_kernels", lambda target, sampler: None)
