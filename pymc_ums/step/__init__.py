"""The step method, and its place in ``pm.sample``."""

from pymc_ums.step.method import UnifiedMixtureStep

__all__ = ["UnifiedMixtureStep"]
