import pytest

from pymc_ums.core.moves import given_path


@pytest.fixture
def long_shape_steps(monkeypatch):
    """The paper's random-walk step suits 1,000 observations. With four, the shape would crawl."""
    monkeypatch.setattr(given_path, "SHAPE_STEP", 2.0)


def pytest_collection_modifyitems(items):
    """The manual's pages go early, so that short tests are left to even out the workers."""
    items.sort(
        key=lambda item: (item.path.parent.name != "core", item.path.name != "test_examples.py")
    )
