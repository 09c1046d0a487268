"""Generated loops against SciPy and PyTensor's own arithmetic."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_ums.reading.graphs.loops import ElementwiseFunction

x, y = pt.dscalar("x"), pt.dscalar("y")
SIZES = np.concatenate([np.geomspace(1e-300, 1e300, 61), np.linspace(0.01, 30, 700), [1e-310]])
POINTS = np.concatenate([SIZES, -SIZES, np.arange(-9.0, 10), [np.inf, np.nan]])
FUNCTIONS = {
    pt.exp: np.exp,
    pt.log: np.log,
    pt.log1p: np.log1p,
    pt.expm1: np.expm1,
    pt.sigmoid: special.expit,
    pt.softplus: lambda x: np.logaddexp(0, x),
    pt.log1mexp: lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    pt.tanh: np.tanh,
    pt.arcsinh: np.arcsinh,
    pt.erfc: special.erfc,
    pt.erfcx: special.erfcx,
    pt.gammaln: special.gammaln,
}


def test_special_functions_hold_their_digits_everywhere():
    function = ElementwiseFunction([f(x) for f in FUNCTIONS], [x], [1])
    assert function._fallback is None
    with np.errstate(all="ignore"):
        for (f, exact), ours in zip(FUNCTIONS.items(), function(POINTS), strict=True):
            keep = np.abs(POINTS) != 1e-310 if f is pt.gammaln else slice(None)  # SciPy overflows
            floor = 1e-13 if f is pt.gammaln else 1e-300
            np.testing.assert_allclose(
                ours[keep], exact(POINTS)[keep], rtol=1e-12, atol=floor, err_msg=str(f)
            )


def test_operations_agree_with_pytensor_and_survive_a_pickle():
    outputs = [
        x**y,
        x**3 - abs(y) / x,
        pt.switch((x > y) & ~pt.isnan(y) | pt.isinf(x), x, -np.inf),
        pt.maximum(x, y) - pt.minimum(x, 2.0) + pt.clip(x, -1, 1),
        pt.eq(x, y) * pt.floor(x) + (x <= 0).astype("int64"),
        pt.switch(y, pt.sign(x), 1),
    ]
    values = np.array([-3, -2, -0.5, 0, 0.3, 1, 2, 7.5, np.inf])
    arguments = np.repeat(values[:, None], values.size, axis=1), values
    ours = pickle.loads(pickle.dumps(ElementwiseFunction(outputs, [x, y], [2, 1])))
    theirs = ElementwiseFunction(outputs, [x, y], [2, 1], {"mode": "FAST_COMPILE"})
    assert ours._fallback is None
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours(*arguments), theirs(*arguments), rtol=1e-13)
    with pytest.raises(AssertionError):
        ours(arguments[0], values[1:])


def test_an_operation_with_no_template_goes_to_pytensor():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        function = ElementwiseFunction([pt.i0(x) * y], [x, y], [1, 0])
    np.testing.assert_allclose(function(np.arange(3.0), 2.0)[0], 2 * special.i0(np.arange(3)))
