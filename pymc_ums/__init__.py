"""An exact, fast PyMC step method for models with a latent AR(1) path."""

from pymc_ums.distributions import ExponentialDuration, GammaDuration, LatentAR1, WeibullDuration

__all__ = ["ExponentialDuration", "GammaDuration", "LatentAR1", "WeibullDuration"]
