"""From raw trade timestamps to the data of a duration model."""

from pymc_ums.ticks.diurnal import diurnal_basis
from pymc_ums.ticks.trades import trade_durations

__all__ = ["diurnal_basis", "trade_durations"]
