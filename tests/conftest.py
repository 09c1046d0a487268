import gc

import pytensor
import pytest
from pytensor.link.numba.linker import NumbaLinker

from pymc_ums.core.moves import given_path
from pymc_ums.step import planning
from pymc_ums.step.direct import prepare


@pytest.fixture
def direct_route(monkeypatch):
    """A refusal stands, and no other route steps in. Kernels are compiled if a step draws."""
    plan = planning.plan

    def direct(request):
        if request.method != "adaptive":
            return plan(request)
        if isinstance(routes := planning._tried(prepare, *request), Exception):
            raise routes
        return planning.Plan(routes, "")

    monkeypatch.setattr(planning, "plan", direct)
    monkeypatch.setattr(planning, "may_turn", lambda request, route: False)


@pytest.fixture
def long_shape_steps(monkeypatch):
    """The paper's random-walk step suits 1,000 observations. With four, the shape would crawl."""
    monkeypatch.setattr(given_path, "SHAPE_STEP", 2.0)


def pytest_configure():
    pytensor.config.traceback__limit = 0  # where each variable of a graph was made
    if isinstance(pytensor.compile.get_default_mode().linker, NumbaLinker):
        pytensor.config.cxx = ""  # C would only serve graphs that are evaluated a few times


def pytest_collection_finish():
    """The libraries' objects stay, so the collector need not search them after each compilation."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The manual's pages go early, so that short tests are left to even out the workers."""
    for item in items:
        quick = item.get_closest_marker("quick_for")
        if quick and not any(word in item.callspec.id for word in quick.args):
            item.add_marker(pytest.mark.slow)
    items.sort(
        key=lambda item: (item.path.parent.name != "core", item.path.name != "test_examples.py")
    )
