"""An exact, fast PyMC step method for models with a latent AR(1) path."""

from pymc_ums.distributions import ExponentialDuration, GammaDuration, LatentAR1, WeibullDuration
from pymc_ums.ticks import diurnal_basis, trade_durations

__all__ = [
    "ExponentialDuration",
    "GammaDuration",
    "LatentAR1",
    "WeibullDuration",
    "diurnal_basis",
    "trade_durations",
]
