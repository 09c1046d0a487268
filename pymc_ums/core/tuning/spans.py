"""Choose the span of a shape over which the parabolas are interpolated."""

from collections.abc import Sequence

import numpy as np

from pymc_ums.core.approximation import slots
from pymc_ums.core.approximation.gaussian import Approximator, is_long
from pymc_ums.core.approximation.interpolated import InterpolatedApproximator
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.target import Target

FEWEST = 5000  # observations. With fewer, a shape's span is seldom short enough.
REACH = 4.0  # sds to either side
LARGEST_ERROR = 0.25
"""The sd that interpolation adds to a log density mid-span. A move sees far less, as its two
ends share most of it."""


def choose(target: Target, centres: Sequence[Centre], typical: Array, draws: Array) -> Array | None:
    """From the ``draws`` of the tracked values. None where it would not pay, or would fit badly."""
    shapes = np.flatnonzero(target.layout.in_form)
    few = sum(centre.mean.size for centre in centres) < FEWEST
    if few or not target.scalar or is_long(target):
        return None
    if shapes.size != 1 or shapes[0] >= draws.shape[1]:
        return None
    exact = Approximator(target, centres).at(typical)
    if slots.fits(exact) and (
        exact.model.terms[0].form.in_matrices() or __import__("os").environ.get("NOSPAN")
    ):  # a compiled sweep saves more
        return None
    span = np.tile(typical, (2, 1))
    span[:, shapes] += REACH * draws[:, shapes].std() * np.array([[-1.0], [1.0]])
    middle = InterpolatedApproximator(target, centres, span).between(typical)
    if middle is None:
        return None
    variance = 0.0
    for fitted, near, centre in zip(exact.parabolas.of(exact.model), middle, centres, strict=True):
        precision, linear = np.subtract(fitted, near)
        slope, curvature = (linear - precision * centre.mean) * centre.sd, precision * centre.sd**2
        variance += np.sum(slope**2 + 0.5 * curvature**2)
    return span if variance < LARGEST_ERROR**2 else None
