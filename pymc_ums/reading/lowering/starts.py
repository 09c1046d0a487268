"""Name the cause, if a scalar path's model is invalid at its initial point."""

import numpy as np

from pymc_ums.core.gaussian.ar1 import AR1
from pymc_ums.core.gaussian.kalman import FIRST_SD, PHI, SIGMA
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics.jit import Array
from pymc_ums.distributions.validation import check_positive, naming, refuse


def check_law(name: str, prior: AR1, shape: tuple[int, ...], varies: bool) -> None:
    """Of a path of that shape, whose coefficients may vary over time."""
    at_start = " at the model's initial point"
    initval = "If it is random, use a prior with that support, or set `initval=`."
    coefficients = prior.coefficients.reshape(5, *(shape if varies else shape[:-1]))
    with naming(name):
        check_positive("sigma", coefficients[SIGMA], at_start)
        outside = np.isnan(coefficients[FIRST_SD]) & ~(np.abs(coefficients[PHI]) < 1)
        refuse("phi", coefficients[PHI], outside, f"Keep it inside (-1, 1). {initval}")
        check_positive("the first state's sd", coefficients[FIRST_SD], at_start)
        level = np.asarray(prior.level)
        refuse("mu", level, ~np.isfinite(level), "Give a finite mean at every time.")


def check_predictor(name: str, term: Term, states: int) -> None:
    """It must be finite."""
    eta = term.predictor(np.ones(states))
    remedy = "Check its regressors for NaN, and that its scale or rate is positive."
    with naming(name):
        refuse("the linear predictor", eta, ~np.isfinite(eta), remedy)


def check_possible(name: str, y: Array, peak: Array) -> None:
    """See `General.peak`."""
    remedy = (
        "At the model's initial point its density is zero or NaN, whatever the state. Check that "
        "the law can produce it, and its regressors for NaN; or set `initval=` on the law's "
        "parameters."
    )
    with naming(name):
        refuse("the observation", y, np.isnan(peak).reshape(y.shape), remedy)
