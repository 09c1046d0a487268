"""Give heavy-tailed shocks hidden scales, given which they are Gaussian.

A Student-t or a Laplace law is a mixture of normal ones. Whitened as it stands, it leaves an
outlier far out in its innovation, or a kink at zero. With its scales as parameters it has neither.

The logp gains the scales' density given the variables. That is a proper law whatever the graph is,
so a term that was mistaken for one of those laws costs only speed.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.general.density import Density
from pymc_ums.general.grouping import LARGE
from pymc_ums.general.terms import Square, Terms
from pymc_ums.reading.graphs.questions import scalar_op, sources
from pymc_ums.reading.graphs.rewriting import in_order, substitute

MOST_PER_STATE = 2
"""Terms. Where a state has more, their sum is nearly Gaussian as it is."""


class Hidden(NamedTuple):
    """One array of scales."""

    variable: Variable
    atom: Variable  # the part of the logp that they make
    gaussian: Variable  # this
    log_density: Variable  # of the variable, given the model's
    parameters: list[Variable]  # of that law,
    draw: Callable[..., Array]  # and a draw from a generator and their values


def add(density: Density, moved: Collection[str]) -> tuple[Density, list[Hidden]]:
    """For the terms of the variables of these names. The scales come last among the variables."""
    found: dict[Variable, Hidden] = {}
    for x in density.variables:
        if x.name in moved and density.size(x) >= LARGE:
            for square in Terms(density, [x]).squares:
                if LARGE <= density.size(square.atom) <= MOST_PER_STATE * density.size(x):
                    found |= {y.atom: y for y in _mixtures(density, square, x)}
    if not (hidden := list(found.values())):
        return density, []
    for k, y in enumerate(hidden):
        y.variable.name = f"hidden scales {k}"
    zeros = {atom: pt.constant(np.zeros(np.shape(density.value_of(atom)))) for atom in found}
    (rest,), zero = substitute([density.logp], zeros), pt.constant(0.0, dtype="float64")
    gaussian = sum(y.gaussian.sum() for y in hidden)
    given = sum(y.log_density.sum() for y in hidden)
    variables = [*density.variables, *(y.variable for y in hidden)]
    return replace(
        density,
        logp=rest + gaussian + zero,
        log_jacobian=given,
        **dict.fromkeys(["variables", "users", "originals", "ours"], variables),
        start=[*density.start, *(np.zeros(y.variable.type.shape) for y in hidden)],
        slack={zero: given - gaussian} | {x: atom for atom, x in zeros.items()},
    ), hidden


def _mixtures(density: Density, square: Square, x: Variable) -> Iterator[Hidden]:
    """Where the logp falls in proportion to ``|r|``, or to ``log1p`` of a multiple of ``r**2``."""
    is_laplace = isinstance(scalar_op(square.atom), ps.Abs)
    for atom in [square.atom] if is_laplace else _logs_of(square.atom, density.logp):
        rate = -pt.grad(density.logp, atom, disconnected_inputs="ignore")
        if not sources([rate], {x}) and np.mean(density.value_of(rate) > 0) > 0.5:
            w = pt.tensor(dtype="float64", shape=np.shape(density.value_of(atom)))
            yield (_laplace if is_laplace else _student)(atom, rate, w)


def _logs_of(square: Variable, logp: Variable) -> Iterator[Variable]:
    for y in in_order([logp]):
        if isinstance(scalar_op(y), ps.Log1p) and sources([y], {square}):
            slope = pt.grad(y.owner.inputs[0].sum(), square, disconnected_inputs="ignore")
            if not sources([slope], {square}):
                yield y


def _student(atom: Variable, rate: Variable, w: Variable) -> Hidden:
    """``(1 + s)**-a`` mixes ``exp(-precision s)`` over a Gamma law of the precision.

    ``w`` is its log, about standardised, or the scales would pin down the degrees of freedom.
    """
    (s,), a = atom.owner.inputs, pt.maximum(rate, 0.5)
    variance, positive = (1 + 1 / a) / a, pt.maximum(s, 0)
    centre, sd = pt.log(a) - variance, pt.sqrt(variance)
    log = centre + sd * w
    given = a * (log + pt.log1p(positive)) - pt.exp(log) * (1 + positive) - pt.gammaln(a)
    parameters = [pt.second(s, a), centre + pt.log1p(positive), sd]
    return Hidden(w, atom, -pt.exp(log) * s, given + pt.log(sd), parameters, _draw_student)


def _draw_student(rng: np.random.Generator, a: Array, centre: Array, sd: Array) -> Array:
    return (np.log(rng.gamma(a)) - centre) / sd


def _laplace(atom: Variable, rate: Variable, w: Variable) -> Hidden:
    """``exp(-|u|)`` mixes normal laws over an exponential law of the variance, whose log is w."""
    gaussian, size = -0.5 * rate**2 * atom.owner.inputs[0] ** 2 * pt.exp(-w), abs(rate) * atom
    given = gaussian + size + 0.5 * (w - pt.exp(w) - np.log(2 * np.pi))
    return Hidden(w, atom, gaussian, given, [size], _draw_laplace)


def _draw_laplace(rng: np.random.Generator, size: Array) -> Array:
    """The variance is a chi-square plus an inverse Gaussian."""
    size = np.maximum(size, 1e-12)
    return np.log(rng.chisquare(1, size.shape) + size * np.maximum(rng.wald(1, size), 0))
