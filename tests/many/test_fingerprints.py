from functools import partial

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.transforms import LogTransform
from pytensor.compile.ops import wrap_py

import pymc_ums as ums
from pymc_ums.many import building, sampling
from pymc_ums.many.fingerprints import content, fingerprint
from tests.many.models import SHORT, series


def custom(c):
    def logcdf(x, _, **options):  # PyMC 5 passes its own keywords on
        return pm.logcdf(pm.Normal.dist(c), x)

    return pm.CustomDist.dist(0.0, logp=lambda x, _: -((x - c) ** 2), logcdf=logcdf)


def symbolic(c):
    return pm.CustomDist.dist(
        0.0, dist=lambda m, size: pm.Normal.dist(m, size=size), logp=lambda x, _: -((x - c) ** 2)
    )


def transform(c):
    class Tilted(LogTransform):
        def log_jac_det(self, value, *inputs):
            return c * value

    return Tilted()


def recursion(c):
    shocks = pm.Normal("e", shape=4)
    h = pytensor.scan(lambda e, h: c * h + e, [shocks], [pt.zeros(())], return_updates=False)
    pm.Normal("y", h, observed=np.ones(4))


HIDDEN = {
    "mixture": lambda c: pm.Mixture("x", [0.5, 0.5], [custom(c), pm.Normal.dist()]),
    "symbolic": lambda c: pm.Mixture("x", [0.5, 0.5], [symbolic(c), pm.Normal.dist()]),
    "truncated": lambda c: pm.Truncated("x", custom(c), lower=0),
    "censored": lambda c: pm.Censored("x", custom(c), 0, None, observed=1.0),
    "first state": lambda c: pm.GaussianRandomWalk("x", init_dist=custom(c), steps=3),
    "inner graph": lambda c: pm.CustomDist("x", dist=lambda size: pt.exp(custom(c))),
    "sde": lambda c: pm.EulerMaruyama(
        "x", 0.1, lambda x, s: (c * x, s), (1.0,), init_dist=pm.Normal.dist(), steps=3
    ),
    "transform": lambda c: pm.HalfNormal("x", default_transform=transform(c)),
    "scan": recursion,
    "potential": lambda c: pm.Potential("p", -c * pm.Normal("x") ** 2),
    "dims": lambda c: pmd.Normal("x", c, dims="t"),
    "merged": lambda c: ums.WeibullDuration(
        "y", pm.Normal("x"), 1.0, resolution=1.0, merged=c > 1, observed=[1.0, 2]
    ),
}


def model_with(add, c):
    with pm.Model(coords={"t": range(3)}) as model:
        add(c)
    return model


@pytest.mark.parametrize("add", HIDDEN.values(), ids=HIDDEN)
def test_what_a_closure_holds_is_part_of_the_structure(add):
    a, b, other = (fingerprint(model_with(add, c)).structure for c in (1.0, 1.0, 2.0))
    assert a == b != other


@wrap_py([pt.dscalar], [pt.dscalar])
def python_function(x):
    return x


def test_a_python_function_is_never_taken_to_be_the_same():
    model = model_with(lambda _: pm.Normal("y", python_function(pm.Normal("x"))), None)
    assert content(model) != content(model)


def test_the_data_of_pymc_dims_are_containers():
    def add(c):
        pmd.Normal("x", pmd.Data("centre", np.full(3, c), dims="t"))

    a, b = model_with(add, 1.0), model_with(add, 2.0)
    assert fingerprint(a).structure == fingerprint(b).structure
    assert a["centre"] in fingerprint(a).containers
    assert content(a) != content(b)


def test_a_prior_that_closes_over_a_container_gets_each_series_own():
    def model_of(centre, y):
        with pm.Model() as model:
            data = pm.Data("centre", centre)
            mu = pm.CustomDist("mu", logp=lambda x: -50 * (x - data) ** 2)
            pm.Normal("y", ums.LatentAR1("h", mu, 0.5, 0.5, shape=40), 9, observed=y + 0 * data)
        return model

    function = partial(model_of, y=series(1)["s/0"])
    fits = ums.fit_many(function, [0.0, 3.0], cores=1, **SHORT)
    assert not fits.errors
    means = [x.posterior["mu"].mean().item() for x in fits.results.values()]
    assert means == pytest.approx([0, 3], abs=0.3)


def test_a_custom_density_is_still_compiled_once():
    def model_of(y):
        with pm.Model() as model:
            mu = pm.Mixture("mu", [0.5, 0.5], [custom(1.0), custom(2.0)])
            pm.Normal("y", ums.LatentAR1("h", mu, 0.5, 0.5, shape=40), observed=y)
        return model

    options = {"compile_kwargs": SHORT["compile_kwargs"]}
    a, b = (sampling._step_for(building.build(model_of, y), options) for y in series(2).values())
    assert a is b
