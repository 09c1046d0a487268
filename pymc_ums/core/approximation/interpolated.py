"""A Gaussian approximation whose parabolas are linear in a shape parameter, over a short span.

To fit the parabolas at a new shape takes three likelihoods, and the rest of a sweep takes two. A
long series pins its shape down so well that those fitted at the ends of a span serve all shapes
between. Beyond the ends they are fitted afresh. So they remain a function of the values alone.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_ums.core.approximation.gaussian import Approximation, Approximator
from pymc_ums.core.gaussian.algebra import PseudoData
from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.target import Target


class InterpolatedApproximator(Approximator):
    """For a scalar path whose forms depend on one coordinate."""

    def __init__(self, target: Target, centres: Sequence[Centre], span: Array) -> None:
        """``span`` is two vectors of values, with that coordinate at its lowest and its highest."""
        super().__init__(target, centres)
        (self._shape,) = np.flatnonzero(target.layout.in_form)
        self._low, self._high = span[:, self._shape]
        first, last = (self.parabolas.of(target.evaluate(values)) for values in span)
        self._lines = [(np.array(a), np.subtract(b, a)) for a, b in zip(first, last, strict=True)]

    def at(self, values: Array) -> "InterpolatedApproximation":
        return InterpolatedApproximation(self, values, self.target.evaluate(values))

    def between(self, values: Array) -> list[Diagonal] | None:
        """Each term's parabolas, or None outside the span."""
        share = (values[self._shape] - self._low) / (self._high - self._low)
        if not 0 <= share <= 1:
            return None
        return [Diagonal(*(share * rise + start)) for start, rise in self._lines]


class InterpolatedApproximation(Approximation):
    """What an `InterpolatedApproximator` makes."""

    approximator: InterpolatedApproximator

    @cached_property
    def pseudo(self) -> PseudoData:
        own = self.approximator.between(self.values) or self.parabolas.of(self.model)
        return self.model.gather(own)
