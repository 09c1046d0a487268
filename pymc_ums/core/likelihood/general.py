"""The form of any law: a compiled function of eta, of whose shape nothing is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np

from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.numerics.jit import Array, Column, Index

RADII = 2.0 ** np.arange(-2, 41)  # of the search for a peak, in eta
NEAR = 8.0  # every search goes this far. Much further out, a density may have lost its digits
GAIN = 0.05  # of the log density: a smaller one is not worth going for
WALL_HEIGHT = 15.0
"""A log density that ends within this of its peak has a wall. Lower down, it merely underflows."""
CLEARANCE = 1e-3  # from a wall, in eta
_SIDES = np.array([[-1.0], [1.0]])


@dataclass
class General(Form):
    """``function(eta, *columns)[0]``. It need not be log-concave, smooth or finite."""

    function: Callable[..., list[Array]]
    columns: Sequence[Array]  # with no axis, or one element for each observation
    walled: bool = False

    def log_density(self, eta: Array) -> Array:
        density = self.function(eta, *self.columns)[0]
        # As in PyMC's samplers, NaN means impossible. So does an overflow to +inf.
        if not density.max(initial=-np.inf) < np.inf:
            density[~(density < np.inf)] = -np.inf
        return density

    def in_matrices(self) -> Callable[[Array, Array, Array], None] | None:
        offer = getattr(self.function, "in_matrices", None)
        return offer() if offer and not self.walled else None

    def take(self, positions: Index) -> "General":
        return replace(self, columns=[x[positions] if x.ndim else x for x in self.columns])

    def peak(self, hints: Sequence[Column], size: int) -> Array:
        """For each observation, an eta near its highest density; NaN if none is possible."""
        search = _Search(self, size)
        for hint in (*hints, 0.0):
            search.offer(hint)
        # A narrow support lies about the observation or its log, which some column holds.
        lost = search.height == -np.inf
        for column in self.columns if lost.any() else ():
            for hint in (column, -column, np.log(np.abs(column))):
                search.offer(hint, lost)
        start, search.lowest = np.nan_to_num(search.best), search.height.copy()
        width, going = np.full(size, RADII[0]), np.ones(size, bool)
        for radius in RADII:
            gained = search.offer(start - radius, going) | search.offer(start + radius, going)
            width[gained] = radius
            # Go on while it rises, or is so flat that the scale must be larger.
            going &= (radius < NEAR) | (radius < 4 * width) | ~(search.height > search.lowest + 1)
            if not going.any():
                break
        while (going := width > RADII[0] * 1e-6).any():
            width, middle, search.lowest = width / 2, search.best.copy(), search.height.copy()
            search.offer(middle - width, going)
            search.offer(middle + width, going)
            width[~(search.height > search.lowest + 4 * GAIN)] = 0.0
        # A peak against a wall would be lost to rounding.
        low, high = np.isfinite(self.log_density(search.best + _SIDES * CLEARANCE))
        return search.best + CLEARANCE * (high.astype(float) - low)

    def softened(self, nodes: Array) -> Array:
        """The log density at three nodes about each centre, with steep slopes in place of walls.

        A parabola through them is close to that of expectation propagation at a truncation.
        """
        density = self.log_density(nodes)
        rows, own = np.nonzero(density == -np.inf)
        if not own.size:
            return density
        form, given = self.take(own), nodes[rows, own]
        inside = nodes[np.argmax(density[:, own], axis=0), own]
        if (lost := np.flatnonzero(density[:, own].max(axis=0) == -np.inf)).size:
            inside[lost] = form.take(lost).peak([given[lost]], lost.size)
        # By its own sd alone, a centre would grow narrower and its slope steeper without end.
        sd = (nodes[2] - nodes[1]) / np.sqrt(3)
        edge, outside, sd = inside, given, np.maximum(sd[own], np.quantile(sd, 0.75))
        for _ in range(60):
            # Each stops for itself, or one series would depend on another's parameters.
            if not (going := np.abs(outside - edge) > 1e-3 * sd).any():
                break
            middle = 0.5 * (edge + outside)
            possible = form.log_density(middle[None])[0] > -np.inf
            edge = np.where(going & possible, middle, edge)
            outside = np.where(going & ~possible, middle, outside)
        # Keep a little way off, since the density may fall to zero by itself.
        beyond = np.abs(given - edge) / sd
        near = edge + np.sign(inside - edge) * np.minimum(0.2 * beyond * sd, np.abs(inside - edge))
        density[rows, own] = form.log_density(near[None])[0] - 3 * beyond * (1 + beyond)
        return density

    def width(self, peak: Array) -> Array:
        """How far from ``peak`` the log density has dropped by 1 on both sides, within 10%."""
        least, power = self.log_density(peak[None])[0] - 1.0, np.zeros(peak.size)
        for change in 16.0 / 2 ** np.arange(8):
            high = self.log_density(peak + _SIDES * 2.0**power).max(axis=0) > least
            power += np.where(high, change, -change)
        return 2.0**power

    def has_walls(self, peak: Array) -> bool:
        """Does some observation's density drop to zero from where it is still high?"""
        least = self.log_density(peak[None])[0] - WALL_HEIGHT
        for side in (-1.0, 1.0):
            inner, outer = np.zeros(peak.size), np.full(peak.size, np.nan)
            for radius in RADII:  # out to the first point that is low
                low = self.log_density((peak + side * radius)[None])[0] < least
                outer[low & np.isnan(outer)] = radius
                inner[np.isnan(outer)] = radius
                if not np.isnan(outer).any():
                    break
            for _ in range(4):
                middle = 0.5 * (inner + outer)
                low = self.log_density((peak + side * middle)[None])[0] < least
                inner, outer = np.where(low, inner, middle), np.where(low, middle, outer)
            ends = self.log_density((peak + side * outer)[None])[0] == -np.inf
            if np.any(ends & np.isfinite(outer + least)):
                return True
        return False


def is_walled(form: object) -> TypeGuard[General]:
    """Does its density drop to zero from where it is still high?"""
    return isinstance(form, General) and form.walled


class _Search:
    """The best eta so far of each observation."""

    def __init__(self, form: Form, size: int) -> None:
        self._form = form
        self.best, self.height = np.full(size, np.nan), np.full(size, -np.inf)
        self.lowest = np.full(size, np.inf)

    def offer(self, eta: Column, among: Array | bool = True) -> Array:
        """Keep the points that are better, and say which."""
        eta = np.broadcast_to(eta, self.best.shape).astype(float)
        density = self._form.log_density(eta[None])[0]
        better = (density > self.height + GAIN) & np.isfinite(eta) & among
        self.best[better], self.height[better] = eta[better], density[better]
        self.lowest = np.minimum(self.lowest, density)
        return better
