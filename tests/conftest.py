import pytest

from pymc_ums.core.moves import given_path


@pytest.fixture
def long_shape_steps(monkeypatch):
    """The paper's random-walk step suits 1,000 observations. With four, the shape would crawl."""
    monkeypatch.setattr(given_path, "SHAPE_STEP", 2.0)
