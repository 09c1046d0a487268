import inspect

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_ums as ums
from pymc_ums import distributions


@pytest.fixture(params=distributions.__all__)
def law(request):
    """A distribution, and valid values for the arguments that it needs."""
    cls = getattr(ums, request.param)
    parameters = inspect.signature(cls.dist).parameters.values()
    needed = [x.name for x in parameters if x.kind is x.POSITIONAL_OR_KEYWORD]
    return cls, {name: 0.5 if name == "phi" else 2.0 for name in needed}


def test_an_unknown_keyword_is_named(law):
    cls, needed = law
    with pytest.raises(TypeError, match=r"'shpae'.*Did you mean 'shape'"):
        cls.dist(**needed, shpae=3)
    with pytest.raises(TypeError, match=r"'observed'.*named variable"):
        cls.dist(**needed, observed=[1.0])
    with pytest.raises(TypeError, match="'colour'"):  # before the arguments that are missing
        cls.dist(colour=1)
    with pm.Model() as model, pytest.raises(TypeError, match=r"'y'.*'resolutoin'"):
        cls("y", **needed, resolutoin=1, observed=[0.0, 1.0])  # and before the zero
    assert not model.named_vars


def test_the_keywords_of_pymc_work(law):
    cls, needed = law
    rng = pytensor.shared(np.random.default_rng(0))
    x = cls.dist(**needed, shape=3, rng=rng, name="x", dtype="float32")
    assert (x.type.shape, x.name, x.dtype, x.owner.inputs[0]) == ((3,), "x", "float32", rng)
    if not pm.__version__.startswith("5."):
        assert cls.dist(**needed, shape=3, return_next_rng=True)[1].type.shape == (3,)
    with pm.Model(coords={"t": range(3)}) as model:
        a = cls("a", **needed, dims="t", initval=np.ones(3), default_transform=None, transform=None)
        cls(name="b", **needed, observed=np.ones(3), total_size=None, rng=rng)
    assert model.rvs_to_transforms[a] is None
    assert model.named_vars_to_dims["a"] == ("t",)


def test_the_size_that_a_custom_dist_passes():
    def law(h, size):
        return ums.ExponentialDuration.dist(h, size=size)

    logp = pm.logp(pm.CustomDist.dist(np.zeros(2), dist=law), [1.0, 2.0])
    np.testing.assert_allclose(logp.eval(mode="FAST_COMPILE"), [-1, -2])
