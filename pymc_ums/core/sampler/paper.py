"""The published method: Section 3.2 of Hiraki and Omori."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.moves.given_path import shape_move
from pymc_ums.core.moves.marginal import Laplace, marginal_move
from pymc_ums.core.numerics.jit import Index
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.target import Layout
from pymc_ums.core.tuning.learnt import PaperTuning
from pymc_ums.core.tuning.warm_start import WarmStart

MOST_PARAMETERS = 12
"""Of the path's law. Their Hessian is taken several times in every sweep."""


def split(layout: Layout) -> tuple[Index, Index]:
    """Our coordinates: those of step 3 (alpha), and those of step 2, which the data's law has."""
    own = np.concatenate([layout.shared, layout.series.ravel()])
    return own[~layout.in_terms[own]], own[layout.in_terms[own]]


class PaperSampler(Sampler[PaperTuning]):
    """A draw is one sweep. Tuning learns only where to begin the search for the mode."""

    def blocks(self) -> list[Index]:
        return [index[None] for index in split(self.target.layout)[:1] if index.size]

    def begin(self, start: WarmStart) -> PaperTuning:
        alpha, shapes = split(self.target.layout)
        root = start.roots[0][0].copy() if alpha.size else np.empty((0, 0))
        return PaperTuning(start.centres, alpha, shapes, Laplace(start.values[alpha], root))

    def sweeps(
        self, rng: np.random.Generator, state: State, tuning: PaperTuning, tune: bool, lead_in: bool
    ) -> tuple[State, DrawInfo, PaperTuning]:
        for coordinate in tuning.shapes:
            state, _ = shape_move(rng, state, coordinate)  # step 2
        state, (path, parameters, mode) = marginal_move(rng, state, tuning.alpha, tuning.origin)
        if tune:
            mean, root = tuning.origin
            tuning = tuning._replace(origin=Laplace(0.98 * mean + 0.02 * mode, root))
        info = DrawInfo(path.acceptance, parameters, 1, path.moved, path.log_ratio)
        return state, info, tuning
