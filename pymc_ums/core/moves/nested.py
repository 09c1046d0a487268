"""Move a path that sets the scale of another, and carry that one along.

A trend's shocks are mostly unobserved, yet given them their variance can hardly move. So here the
inner path's innovations are held, as in a joint move, and the outer path sees nearly its marginal
law. Its own innovations, under a Gaussian reference, take Crank-Nicolson steps.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ums.core.gaussian.algebra import FINEST, Factor
from pymc_ums.core.moves.joint import Block, propose
from pymc_ums.core.moves.metropolis import probability
from pymc_ums.core.numerics import noise
from pymc_ums.core.numerics.jit import Array


class Nest(Protocol):
    """A posterior over the outer path's values, that path, and the inner path."""

    def outer(self, values: Array) -> Factor:
        """The reference. It must depend on neither path."""

    def inner(self, values: Array, h: Array) -> Factor:
        """An approximation to the inner path's law. It must not depend on that path."""

    def log_joint(self, values: Array, h: Array, inner_h: Array) -> float:
        """The exact log density."""


class Nested(NamedTuple):
    """A point, with the innovations of both paths."""

    values: Array
    h: Array
    inner_h: Array
    reference: Factor
    u: Array
    inner_u: Array
    log_density: float  # of the values and the innovations


def whiten(nest: Nest, values: Array, h: Array, inner_h: Array) -> Nested:
    """The start of the moves."""
    outer, inner = nest.outer(values), nest.inner(values, h)
    density = nest.log_joint(values, h, inner_h) + _log_jacobian(outer) + _log_jacobian(inner)
    return Nested(values, h, inner_h, outer, outer.whiten(h), inner.whiten(inner_h), density)


def path_move(
    rng: np.random.Generator, nest: Nest, now: Nested, step: float
) -> tuple[Nested, float]:
    """A ``step`` of 1 is an independent draw. Also return the acceptance probability."""
    u = math.sqrt(1 - step**2) * now.u + step * noise.normals(rng, now.u.size)
    return _try(rng, nest, now, now._replace(u=u), 0.5 * (u @ u - now.u @ now.u))


def values_move(rng: np.random.Generator, nest: Nest, now: Nested, block: Block) -> Nested:
    """For a block of one group. Both paths follow."""
    step, log_ratio = propose(rng, block, now.values, rng.random() < 0.5)
    values = now.values.copy()
    values[block.index] += step
    new = now._replace(values=values, reference=nest.outer(values))
    return _try(rng, nest, now, new, log_ratio.item())[0]


def _try(
    rng: np.random.Generator, nest: Nest, now: Nested, new: Nested, log_ratio: float
) -> tuple[Nested, float]:
    """Colour the innovations of ``new``, and accept or reject it."""
    h = new.reference.draw(new.u)
    inner = nest.inner(new.values, h)
    inner_h = inner.draw(new.inner_u)
    if not (_is_sharp(new.reference, h) and _is_sharp(inner, inner_h)):
        return now, 0.0
    density = nest.log_joint(new.values, h, inner_h)
    density += _log_jacobian(new.reference) + _log_jacobian(inner)
    acceptance = probability(density - now.log_density + log_ratio) if density < np.inf else 0.0
    if rng.random() < acceptance and math.isfinite(now.log_density):
        now = new._replace(h=h, inner_h=inner_h, log_density=density)
    return now, acceptance


def _is_sharp(factor: Factor, h: Array) -> bool:
    """See `FINEST`. A NaN is not."""
    return bool((factor.sd > FINEST * np.abs(h)).all())


def _log_jacobian(factor: Factor) -> float:
    return float(np.log(factor.sd).sum())
