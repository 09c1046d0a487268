"""Normal mixtures for the kernel ``exp(nu x - e^x)``, and the pass that draws their indicators.

A table's row is a mixture fitted at one shape nu0. Any other nu is that kernel times
``exp((nu - nu0) x)``, which shifts each component and leaves the indicators' probabilities as they
are. This is the paper's re-centring.
"""

import json
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from pymc_ums.core.gaussian.ar1 import Diagonal
from pymc_ums.core.likelihood.forms import Kernel
from pymc_ums.core.numerics.jit import Array, Column, at, in_place
from pymc_ums.core.numerics.simd import LOG_2, rough_exp2

Indicators = NDArray[np.uint8]
Rows = NDArray[np.intp] | np.intp

# Weights, means and variances for the log chi-squared density: Omori, Chib, Shephard and
# Nakajima (2007), as given in Table 2 of Hiraki and Omori.
_P, _M, _V2 = np.array(
    [
        [0.00609, 1.92677, 0.11265],
        [0.04775, 1.34744, 0.17788],
        [0.13057, 0.73504, 0.26768],
        [0.20674, 0.02266, 0.40611],
        [0.22715, -0.85173, 0.62699],
        [0.18842, -1.97278, 0.98583],
        [0.12047, -3.46788, 1.57469],
        [0.05591, -5.55246, 2.54498],
        [0.01575, -8.68384, 4.16591],
        [0.00115, -14.65000, 7.33342],
    ]
).T

_HEIGHT, _MEAN, _PRECISION = range(3)  # of `Table.components`; the height is a base-2 log
_NU, _LOWER, _UPPER, _SIZE = range(4)  # of `Table.summary`
_CHUNK = 256  # observations at a time, so that their weights stay in the first-level cache
NO_MIXTURE = 255
"""The indicator of an observation that keeps its parabola."""


class NormalMixture(NamedTuple):
    """The components of a normal mixture, along the last axis."""

    weights: Array
    means: Array
    sds: Array


def unified_mixture(a: ArrayLike, b: ArrayLike, c: ArrayLike) -> NormalMixture:
    """The paper's ten normals for the density proportional to ``exp(a c x / 2 - b exp(c x) / 2)``.

    Parameters
    ----------
    a, b, c : array_like
        Finite, with b > 0 and c != 0. They broadcast against each other.

    Returns
    -------
    NormalMixture
        ``weights`` (summing to one), ``means`` and ``sds``, each with a last axis of length 10.

    References
    ----------
    Hiraki and Omori, "Unified Mixture Sampler for State-Space Models", Section 2.2.
    """
    a, b, c = np.broadcast_arrays(*(np.asarray(v, dtype=float)[..., None] for v in (a, b, c)))
    for name, value, valid, rule in (
        ("a", a, True, "finite"),
        ("b", b, b > 0, "finite and positive"),
        ("c", c, c != 0, "finite and not 0"),
    ):
        if (bad := np.flatnonzero(~(np.isfinite(value) & valid))).size:
            raise ValueError(f"{name} is {value.flat[bad[0]]} at position {bad[0]}: make it {rule}")
    tilt = (a - 1) / 2
    weights = softmax(np.log(_P) + tilt * _M + tilt**2 * _V2 / 2, axis=-1)
    return NormalMixture(weights, (_M - np.log(b) + tilt * _V2) / c, np.sqrt(_V2) / np.abs(c))


class Table(NamedTuple):
    """Mixtures by shape. The first and last rows are empty, for shapes outside the table."""

    edges: Array  # the shapes at which one row gives way to the next
    components: Array  # (rows, components, 3)
    summary: Array  # (rows, 4): nu0, the range of x in which the row is accurate, its size

    def rows(self, nu: Column) -> Rows:
        """The row to use for each shape."""
        return self.edges.searchsorted(nu)


def _table(edges: ArrayLike, fits: list[dict]) -> Table:
    components = np.tile([-np.inf, 0.0, 1.0], (len(fits) + 2, max(len(f["sd"]) for f in fits), 1))
    summary = np.tile([0.0, 0.0, 0.0, 1.0], (len(fits) + 2, 1))
    for row, fit in enumerate(fits, start=1):
        sd = np.asarray(fit["sd"])
        height = (fit["log_weight"] - np.log(sd)) / LOG_2
        components[row, : sd.size] = np.column_stack([height, fit["mean"], sd**-2])
        summary[row] = fit["nu"], *fit["trusted"], sd.size
    return Table(np.asarray(edges), components, summary)


def _refitted_table() -> Table:
    """The table that ``tools/fit_mixtures.py`` writes."""
    fits = json.loads(resources.files(__package__).joinpath("mixtures.json").read_text())
    nu = np.array([fit["nu"] for fit in fits])
    return _table([nu[0], *np.sqrt(nu[1:] * nu[:-1]), nu[-1]], fits)


REFITTED = _refitted_table()
PUBLISHED = _table(
    [-np.inf, np.inf],
    [
        {
            "nu": 0.5,
            "trusted": (-np.inf, np.inf),
            "log_weight": np.log(_P),
            "mean": _M - LOG_2,
            "sd": np.sqrt(_V2),
        }
    ],
)


def draw_indicators(
    table: Table,
    rows: Rows,
    exp_exp: Kernel,
    eta: Array,
    centre: Array,
    uniforms: Array,
    pseudo: Diagonal,
) -> tuple[Indicators, Array]:
    """Step (a) of the paper. Return the indicators and their log probabilities.

    The chosen components, as pseudo-data in eta, overwrite ``pseudo``. An observation whose
    ``centre`` lies where its mixture is inaccurate keeps what it has there. That choice does not
    depend on ``eta``, so it needs no place in an acceptance ratio.
    """
    indicators, probability = np.empty(eta.size, np.uint8), uniforms.copy()
    _weigh(*table[1:], rows, *exp_exp[1:], eta, True, indicators, probability, _workspace(table))
    _as_pseudo_data(*table[1:], rows, *exp_exp, centre, indicators, probability, *pseudo)
    return indicators, np.log(probability, out=probability)


def indicator_log_probability(
    table: Table, rows: Rows, exp_exp: Kernel, eta: Array, indicators: Indicators
) -> Array:
    """The log probability that `draw_indicators` would draw ``indicators`` at ``eta``."""
    probability = np.empty(eta.size)
    _weigh(*table[1:], rows, *exp_exp[1:], eta, False, indicators, probability, _workspace(table))
    return np.log(probability, out=probability)


def _workspace(table: Table) -> Array:
    return np.empty((table.components.shape[1] + 3, _CHUNK))


@in_place
def _weigh(
    components: Array,
    summary: Array,
    rows: Rows,
    c: Column,
    d: Column,
    eta: Array,
    draw: bool,
    indicators: Indicators,
    probability: Array,
    weights: Array,
) -> None:
    """Write the indicators' probabilities. To ``draw`` them first, those begin as uniform numbers.

    The inner loops run over observations, which are many and independent, so they vectorise.
    A rough exponential is enough: the acceptance ratio uses the very probabilities with which the
    indicators were drawn, so their error costs acceptance, never exactness.
    """
    x, total, count = weights[-1], weights[-2], weights[-3]
    for first in range(0, eta.size, _CHUNK):
        start, size = np.uint64(first), 1.0
        m = np.uint64(_CHUNK if first + _CHUNK < eta.size else eta.size - first)
        for j in range(m):
            x[j], total[j] = at(c, start + j) * eta[start + j] + at(d, start + j), 0.0
            own = summary[np.uint64(at(rows, start + j)), _SIZE]
            size = own if own > size else size
        for k in range(np.uint64(size)):
            for j in range(m):
                row = np.uint64(at(rows, start + j))
                gap, sharpness = x[j] - components[row, k, _MEAN], components[row, k, _PRECISION]
                weight = rough_exp2(
                    components[row, k, _HEIGHT] - 0.5 / LOG_2 * sharpness * gap * gap
                )
                weights[k, j] = weight
                total[j] += weight
        if draw:
            for j in range(m):
                x[j], count[j] = probability[start + j] * total[j], 0.0
            for k in range(np.uint64(size - 1)):
                for j in range(m):
                    x[j] -= weights[k, j]
                    count[j] += 1.0 if x[j] > 0.0 else 0.0
            for j in range(m):
                indicators[start + j] = np.int32(count[j])
        for j in range(m):
            chosen = indicators[start + j]
            probability[start + j] = 1.0 if chosen == NO_MIXTURE else weights[chosen, j] / total[j]


@in_place
def _as_pseudo_data(
    components: Array,
    summary: Array,
    rows: Rows,
    nu: Column,
    c: Column,
    d: Column,
    centre: Array,
    indicators: Indicators,
    probability: Array,
    precision: Array,
    linear: Array,
) -> None:
    for t in range(centre.size):
        row, chosen = np.uint64(at(rows, t)), indicators[t]
        if summary[row, _LOWER] < at(c, t) * centre[t] + at(d, t) < summary[row, _UPPER]:
            sharpness = components[row, chosen, _PRECISION]
            pull = sharpness * (components[row, chosen, _MEAN] - at(d, t))
            precision[t] = at(c, t) * at(c, t) * sharpness
            linear[t] = at(c, t) * (pull + at(nu, t) - summary[row, _NU])
        else:
            indicators[t], probability[t] = NO_MIXTURE, 1.0
