import pytensor
import pytest


@pytest.fixture(autouse=True)
def _no_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
