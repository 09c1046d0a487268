import pytest

from pymc_ums.core.sampler import paper


@pytest.fixture
def long_shape_steps(monkeypatch):
    """The paper's random-walk step suits 1,000 observations. With four, the shape would crawl."""
    monkeypatch.setattr(paper, "SHAPE_STEP", 2.0)
