"""Draw the mixture indicators: step (a) of the paper, with which two moves begin."""

from typing import NamedTuple

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.gaussian.algebra import PseudoData
from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood import mixtures
from pymc_ums.core.likelihood.forms import Kernel
from pymc_ums.core.likelihood.terms import Term
from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array, Column


class _Drawn(NamedTuple):
    term: Term
    kernel: Kernel
    rows: mixtures.Rows
    indicators: mixtures.Indicators
    log_probability: Array


def has_mixtures(state: State) -> bool:
    """Does some term have a kernel for them?"""
    return any(term.form.kernel() for term in state.model.terms)


class Augmentation:
    """Mixture indicators drawn at a state, and the pseudo-data that they give."""

    def __init__(self, rng: np.random.Generator, state: State, table: mixtures.Table) -> None:
        self._table = table
        self._drawn: list[_Drawn] = []
        kernels = [term.form.kernel() for term in state.model.terms]
        parabolas = state.approximation.parabolas
        by_term = parabolas.of(state.model) if any(kernels) else []
        for position, (term, exp_exp) in enumerate(zip(state.model.terms, kernels, strict=True)):
            if exp_exp is None:
                continue
            rows = table.rows(exp_exp.nu)
            eta, centre = term.predictor(state.h), parabolas.centres[position].mean
            if term.inactive is not None:
                centre = centre.copy()
                centre[term.inactive] = np.nan  # no mixture is trusted there
            own = by_term[position] = Diagonal(*(part.copy() for part in by_term[position]))
            uniforms = noise.uniforms(rng, eta.size)
            drawn = mixtures.draw_indicators(table, rows, exp_exp, eta, centre, uniforms, own)
            self._drawn.append(_Drawn(term, exp_exp, rows, *drawn))
        self.pseudo: PseudoData = (
            state.model.gather(by_term) if self._drawn else state.approximation.pseudo
        )

    def log_probability_ratio(self, h: Array) -> Column:
        """By state, the indicators' log probability at ``h`` less that where they were drawn."""
        total: Column = 0.0
        for term, exp_exp, rows, indicators, before in self._drawn:
            change = mixtures.indicator_log_probability(
                self._table, rows, exp_exp, term.predictor(h), indicators
            )
            change -= before
            change = term.by_state(change, h.size)
            total = change if isinstance(total, float) else total + change
        return total
