"""The law of a variable that no family takes. `reading/scalar/general.py` reads its density."""

from dataclasses import dataclass

import numpy as np

from pymc_ums.core.numerics.jit import Array
from pymc_ums.families.base import Law, Piece


@dataclass
class AnyLaw(Law):
    """``y`` has an element for each term of the log density.

    It holds the data where they are of that shape, NaN where they are missing, and else zeros.
    """

    def pieces(self) -> list[Piece]:
        raise TypeError("The pieces of this law come from the model's logp.")

    def guess(self) -> Array:
        return np.full(self.y.shape, np.nan)

    def cdf(self, eta: Array) -> tuple[Array, Array]:
        raise TypeError("The distribution function of this law comes from the model's logcdf.")
