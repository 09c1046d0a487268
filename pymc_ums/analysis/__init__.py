"""What users do with a fitted model: forecast, update, check, compare and plot it."""

from pymc_ums.analysis.forecasting.forecasts import forecast
from pymc_ums.analysis.reports.checks import (
    loo_log_likelihood,
    pit_residuals,
    predictive_log_likelihood,
)
from pymc_ums.analysis.reports.evidence import log_marginal_likelihood
from pymc_ums.analysis.reports.plots import plot_forecast, plot_path, plot_residuals
from pymc_ums.analysis.reports.summary import path_summary
from pymc_ums.analysis.updating.updates import update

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
    "update",
]
