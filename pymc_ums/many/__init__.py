"""One model for many series, or for many windows of one."""

from pymc_ums.many.fitting import fit_many
from pymc_ums.many.rolling import rolling_forecast

__all__ = ["fit_many", "rolling_forecast"]
