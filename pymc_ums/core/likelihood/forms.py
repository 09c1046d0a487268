"""Log-likelihoods as functions of a linear predictor ``eta``.

Every observation law reduces to one of a few forms. A form holds columns (see `jit.Column`), and
evaluates all observations at once. Invalid parameters arrive as NaN and leave as NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_ums.core.numerics.jit import Array, Column, at, in_place, part
from pymc_ums.core.numerics.simd import exp, softplus

InMatrices = Callable[[Array, Array, Array], None]
Kinds = tuple[int | None, ...]  # for `jit.part`: None for a vector, and 0 for a scalar


class Kernel(NamedTuple):
    """The paper's exp-exp kernel ``exp(nu x - e^x)``, with ``x = c eta + d``.

    In the paper's symbols, nu is a / 2 and d is log(b / 2).
    """

    nu: Column
    c: Column
    d: Column


class Form(ABC):
    """The exact log-likelihood of a vector of observations."""

    @classmethod
    def of(cls, columns: Sequence[Column], size: int) -> "Form":
        """The form of ``size`` observations with these columns."""
        return cls(*columns)

    @abstractmethod
    def log_density(self, eta: Array) -> Array:
        """Evaluate at ``eta`` of shape (rows, observations), into a new array of that shape."""

    def kernel(self) -> Kernel | None:
        """The kernel that a normal mixture should stand in for. It only shapes proposals."""
        return None

    def in_matrices(self) -> InMatrices | None:
        """`log_density` for Numba, if it can be had: a function of (eta, columns, out).

        A form that has one also has ``columns``, which become the rows of a matrix. A scalar is
        read from the first element of its row.
        """
        return None


class _Closed(Form):
    """A dataclass of columns, with a kernel of (eta, *columns, out)."""

    @property
    def columns(self) -> Collection[Column]:
        """Its fields."""
        return vars(self).values()

    @property
    def kinds(self) -> Kinds:
        """Of its columns."""
        return tuple(None if np.ndim(x) else 0 for x in self.columns)


@dataclass
class LogGamma(_Closed):
    """``constant + nu c eta - exp(c eta + d)``. With ``d = -inf`` it is linear in eta."""

    constant: Column
    nu: Column
    c: Column
    d: Column

    def log_density(self, eta: Array) -> Array:
        out = np.empty(eta.shape)
        _log_gamma(eta, self.constant, self.nu, self.c, self.d, out)
        return out

    def in_matrices(self) -> InMatrices:
        return _specialised(_log_gamma_in_matrices, self.kinds)

    def kernel(self) -> Kernel:
        return Kernel(self.nu, self.c, self.d)


@dataclass
class LogBeta(_Closed):
    """``constant + a c eta - n log(1 + exp(c eta + d))``."""

    constant: Column
    a: Column
    n: Column
    c: Column
    d: Column

    def log_density(self, eta: Array) -> Array:
        out = np.empty(eta.shape)
        _log_beta(eta, self.constant, self.a, self.n, self.c, self.d, out)
        return out

    def in_matrices(self) -> InMatrices:
        return _specialised(_log_beta_in_matrices, self.kinds)


@dataclass
class Gaussian(_Closed):
    """``constant - precision (eta - centre)^2 / 2``."""

    constant: Column
    centre: Column
    precision: Column

    def log_density(self, eta: Array) -> Array:
        out = np.empty(eta.shape)
        _gaussian(eta, self.constant, self.centre, self.precision, out)
        return out

    def in_matrices(self) -> InMatrices:
        return _specialised(_gaussian_in_matrices, self.kinds)


@in_place
def _log_gamma(eta: Array, constant: Column, nu: Column, c: Column, d: Column, out: Array) -> None:
    for i in range(eta.shape[0]):
        for j in range(eta.shape[1]):
            scaled = at(c, j) * eta[i, j]
            out[i, j] = at(constant, j) + at(nu, j) * scaled - exp(scaled + at(d, j))


@in_place
def _log_beta(
    eta: Array, constant: Column, a: Column, n: Column, c: Column, d: Column, out: Array
) -> None:
    for i in range(eta.shape[0]):
        for j in range(eta.shape[1]):
            scaled = at(c, j) * eta[i, j]
            out[i, j] = at(constant, j) + at(a, j) * scaled - at(n, j) * softplus(scaled + at(d, j))


@in_place
def _gaussian(eta: Array, constant: Column, centre: Column, precision: Column, out: Array) -> None:
    for i in range(eta.shape[0]):
        for j in range(eta.shape[1]):
            gap = eta[i, j] - at(centre, j)
            out[i, j] = at(constant, j) - 0.5 * at(precision, j) * gap * gap


@cache
def _specialised(make: Callable[[Kinds], InMatrices], kinds: Kinds) -> InMatrices:
    function = make(kinds)
    # Numba finds cached machine code by name, and must not take one of these for another.
    function.__qualname__ = make.__name__ + "".join("v" if k is None else "s" for k in kinds)
    return function


def _log_gamma_in_matrices(k: Kinds) -> InMatrices:
    return lambda eta, x, out: _log_gamma(
        eta, part(x[0], k[0]), part(x[1], k[1]), part(x[2], k[2]), part(x[3], k[3]), out
    )


def _log_beta_in_matrices(k: Kinds) -> InMatrices:
    def log_density(eta: Array, x: Array, out: Array) -> None:
        constant, a, n = part(x[0], k[0]), part(x[1], k[1]), part(x[2], k[2])
        _log_beta(eta, constant, a, n, part(x[3], k[3]), part(x[4], k[4]), out)

    return log_density


def _gaussian_in_matrices(k: Kinds) -> InMatrices:
    return lambda eta, x, out: _gaussian(
        eta, part(x[0], k[0]), part(x[1], k[1]), part(x[2], k[2]), out
    )
