import pytensor
import pytest


@pytest.fixture
def uncompiled():
    """Graphs run on NumPy. For a test of few draws, compiling would be most of the cost."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
