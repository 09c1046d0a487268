"""A first path for a likelihood that is zero in places, which a Gaussian draw does not respect."""

import numpy as np

from pymc_ums.core.likelihood.general import is_walled
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.target import Target


def move_inside(target: Target, values: Array, h: Array) -> Array:
    """Move each impossible state a short way towards what its observations suggest."""
    model = target.evaluate(values)
    if not any(is_walled(term.form) for term in model.terms):
        return h
    low, high = np.full((2, h.size), np.nan)
    for term, guess in zip(model.terms, target.guesses(values), strict=True):
        if is_walled(term.form):
            index = np.arange(h.size) if term.index is None else term.index
            np.fmin.at(low, index, (guess - term.offset) / term.slope)
            np.fmax.at(high, index, (guess - term.offset) / term.slope)
    inside, outside = h.copy(), ~np.isfinite(model.log_likelihood(h))
    for share in 2.0 ** np.arange(-6, 0.1, 0.25):
        for aim in (0.5 * (low + high), low, high):
            trial = h + share * (aim - h)
            found = outside & np.isfinite(model.log_likelihood(trial))
            inside[found], outside[found] = trial[found], False
    return inside
