"""The initial point is compiled once, and still follows the model."""

import gc
import weakref

import numpy as np
import pymc as pm

from pymc_ums.reading.graphs.start import initial_point


def test_it_follows_data_initial_values_and_new_variables():
    with pm.Model() as model:
        level = pm.Data("level", np.zeros(2))
        x = pm.Normal("x", level)
        for change in (
            lambda: pm.set_data({"level": np.arange(3.0)}),
            lambda: pm.HalfNormal("s", initval="prior"),
            lambda: model.set_initval(x, np.full(3, 5.0)),
        ):
            initial_point(model)["x"][...] = np.nan
            change()
            np.testing.assert_equal(initial_point(model), model.initial_point(random_seed=0))


def test_it_does_not_keep_a_model_alive():
    with pm.Model() as model:
        pm.Uniform("x", 0, pm.HalfNormal("s"))
    initial_point(model)
    model = weakref.ref(model)
    gc.collect()
    assert model() is None
