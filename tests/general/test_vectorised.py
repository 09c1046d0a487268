"""The loops that stand in for libm give SciPy's values, and a stale kernel is never used."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import special

from pymc_ums.core.gaussian import sparse
from pymc_ums.core.hamiltonian import trajectories
from pymc_ums.core.numerics import jit
from pymc_ums.general.vectorised import Vectorised, vectorising

SIZES = np.concatenate([np.geomspace(1e-12, 600, 97), [0.5, 1.5, 7.999, 8.001]])
POINTS = np.concatenate([SIZES, -SIZES[:-5], [np.nan, np.inf]]).reshape(-1, 1)
EXACT = {
    **{pt.exp: np.exp, pt.expm1: np.expm1, pt.log: np.log, pt.log1p: np.log1p, pt.tanh: np.tanh},
    **{pt.softplus: lambda x: np.logaddexp(0, x), pt.sigmoid: special.expit},
    **{pt.gammaln: special.gammaln, pt.psi: special.psi},
}


def test_each_function_on_an_array_that_is_not_contiguous():
    x = pt.matrix()
    function = pytensor.function([x], [f(x.T) for f in EXACT], mode=vectorising("NUMBA"))
    assert sum(isinstance(x.op, Vectorised) for x in function.maker.fgraph.apply_nodes) >= len(
        EXACT
    )
    points = np.hstack([POINTS, POINTS / 3])
    with np.errstate(all="ignore"):
        for (f, exact), ours in zip(EXACT.items(), function(points), strict=True):
            floor = 1e-13 * (f in (pt.gammaln, pt.psi))
            np.testing.assert_allclose(ours, exact(points.T), 1e-11, floor, err_msg=str(f))


def test_a_kernels_name_follows_the_files_that_it_inlines(monkeypatch):
    def name():
        def kernel():
            pass

        kernel.__module__ = trajectories.__name__
        jit.keyed(kernel)
        return kernel.__qualname__

    before, checksum = name(), jit._checksum
    assert name() == before
    monkeypatch.setattr(jit, "_checksum", lambda x: checksum(x) + (x == sparse.__name__))
    assert name() != before
