"""What a family provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.numerics.jit import Array, Column
from pymc_ums.distributions.validation import refuse

Tensor = Any
"""A PyTensor variable, or a number."""


class Link(Protocol):
    """Rewrites a law's parameters. The family serves if eta is then affine in the path, and the
    fields of its `Law` are free of it."""

    def sees(self, x: Tensor) -> bool:
        """Does the value of ``x`` depend on the path?"""

    def free(self, x: Tensor) -> Tensor:
        """``x``, without a path that cancels in it."""

    def identity(self, x: Tensor) -> Tensor:
        """``x``."""

    def log(self, x: Tensor) -> Tensor:
        """``log(x)``."""

    def logit(self, x: Tensor) -> Tensor:
        """``log(x / (1 - x))``."""

    def read(self, rv: Tensor, y: Tensor) -> "tuple[Tensor, Law] | None":
        """The eta and law of another distribution, such as one that is censored."""


class FormMaker(Protocol):
    """A subclass of `Form`, or an object that stands for one."""

    def of(self, columns: Sequence[Column], size: int) -> Form:
        """See `Form.of`."""


class Piece(NamedTuple):
    """A form with its columns, and the observations for which it holds."""

    form: FormMaker
    columns: tuple[Tensor, ...]
    active: Tensor = np.True_  # must depend on data alone


@dataclass
class Law(ABC):
    """The law of observations ``y`` given their linear predictor eta.

    `pieces` and `data` are called with PyTensor variables in the fields. The other methods are
    called on a copy that holds their values, as float arrays that broadcast against ``y``. A
    missing observation is NaN.
    """

    y: Tensor

    @abstractmethod
    def pieces(self) -> list[Piece]:
        """The exact log-likelihood. Invalid parameters must make a column NaN."""

    @abstractmethod
    def guess(self) -> Array:
        """Roughly, the eta that each observation suggests. It need not be finite."""

    @abstractmethod
    def cdf(self, eta: Array) -> tuple[Array, Array]:
        """``P(Y < y)`` and ``P(Y <= y)``."""

    def data(self) -> list[Tensor]:
        """The fields that `check` relies on, and which therefore must not be random."""
        return []

    def check(self, name: str) -> None:
        """Raise a ValueError at the first observation that the law cannot produce."""
        self.refuse(name, np.isinf(self.y), "Give a finite value, or NaN for a missing one.")

    def refuse(self, name: str, bad: Any, remedy: str) -> None:
        """Raise a ValueError at the first observation that is ``bad`` and not missing."""
        refuse(f"Variable '{name}': the observation", self.y, bad & ~np.isnan(self.y), remedy)


Reader = Callable[..., tuple[Tensor, Law] | None]
READERS: dict[type, Reader] = {}


def register(op: type) -> Callable[[Reader], Reader]:
    """Register ``reader(link, y, *parameters)`` for the random variables whose Op is ``op``.

    It returns eta and the law, or None if it has none for these parameters.
    """

    def decorate(reader: Reader) -> Reader:
        READERS[op] = reader
        return reader

    return decorate
