"""The latent path and the duration laws, as PyMC distributions."""

from pymc_ums.distributions.durations import ExponentialDuration, GammaDuration, WeibullDuration
from pymc_ums.distributions.latent import LatentAR1

__all__ = ["ExponentialDuration", "GammaDuration", "LatentAR1", "WeibullDuration"]
