"""The latent path and the observation laws of our own, as PyMC distributions."""

from pymc_ums.distributions.durations import (
    BurrDuration,
    ExponentialDuration,
    GammaDuration,
    GeneralizedGammaDuration,
    WeibullDuration,
)
from pymc_ums.distributions.latent import LatentAR1
from pymc_ums.distributions.returns import AssetReturn

__all__ = [
    "AssetReturn",
    "BurrDuration",
    "ExponentialDuration",
    "GammaDuration",
    "GeneralizedGammaDuration",
    "LatentAR1",
    "WeibullDuration",
]
