"""What users do with a fitted model: forecast, check, compare and plot it."""

from pymc_ums.analysis.checks import loo_log_likelihood, pit_residuals, predictive_log_likelihood
from pymc_ums.analysis.evidence import log_marginal_likelihood
from pymc_ums.analysis.forecasts import forecast
from pymc_ums.analysis.plots import plot_forecast, plot_path, plot_residuals
from pymc_ums.analysis.summary import path_summary

__all__ = [
    "forecast",
    "log_marginal_likelihood",
    "loo_log_likelihood",
    "path_summary",
    "pit_residuals",
    "plot_forecast",
    "plot_path",
    "plot_residuals",
    "predictive_log_likelihood",
]
