"""A `ModelTarget` as the step uses it: with the same methods as a `VectorTarget`."""

from collections.abc import Hashable, Mapping

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.scalar.model_target import ModelTarget


class ScalarTarget(ModelTarget):
    """One scalar path, or a panel of them."""

    @property
    def leaves(self) -> list[Variable]:
        """The missing values, which the moves integrate out."""
        return self.graphs.leaves

    @property
    def signature(self) -> Hashable:
        """What was learnt in tuning stays valid while this stays the same."""
        return self.graphs, self.shape, tuple(self.sizes)

    def suggested_states(self) -> Array:
        """By their observations, at the model's initial point."""
        h, terms = self.start.copy(), self.evaluate(self.default).terms
        for term, guess in zip(terms, self.guesses(self.default), strict=True):
            states = (guess - term.offset) / term.slope
            known = np.isfinite(states)
            h[(np.arange(h.size) if term.index is None else term.index)[known]] = states[known]
        return h

    def states_at(self, point: Mapping[str, np.ndarray]) -> Array:
        """The vector of states at a point."""
        name = self.graphs.path_value.name
        if point[name].shape != self.shape:
            raise ValueError(
                f"'{name}' has shape {point[name].shape}; the model's is {self.shape}."
            )
        return np.asarray(point[name], np.float64).ravel()

    def point_of(self, values: Array, h: Array) -> dict[str, np.ndarray]:
        """New arrays for our own variables."""
        return self.unpack(values) | {self.graphs.path_value.name: h.reshape(self.shape).copy()}

    def observations_of(self, state: int) -> list[str]:
        """Those that see a state, for a message."""
        laws = self.laws(self.default)
        return [
            f"{observed.rv.name}[{', '.join(map(str, position))}] = {law.y[position]:.6g}"
            for observed, law, index in zip(self.graphs.observed, laws, self.indices, strict=True)
            for position in map(tuple, np.argwhere((index == state) & ~np.isnan(law.y)))
        ]
