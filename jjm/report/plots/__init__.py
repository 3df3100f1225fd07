"""`jjm.plots`: each function takes a result, or its folder, and returns a matplotlib figure."""

from jjm.report.plots.advice import projections
from jjm.report.plots.ages import at_age, data
from jjm.report.plots.bayes import (
    bayesian_sensitivity,
    posterior,
    posterior_kobe,
    posterior_series,
    prior_posterior,
    traces,
)
from jjm.report.plots.closed_loop import closed_loop
from jjm.report.plots.cpue import cpue_index, cpue_influence, cpue_residuals
from jjm.report.plots.curves import production, selectivity, stock_recruit, yield_curve, yield_per_recruit
from jjm.report.plots.diagnostics import hindcast, jitter, profile, retro, surface
from jjm.report.plots.observations import (
    composition_residuals,
    compositions,
    compositions_by_year,
    fits_at_age,
    index_residuals,
    indices,
    mean_age,
    mean_length,
)
from jjm.report.plots.residuals import deviations, residuals
from jjm.report.plots.stock import catch, compare, kobe, overview, series, unfished

__all__ = [
    "at_age",
    "bayesian_sensitivity",
    "catch",
    "closed_loop",
    "compare",
    "composition_residuals",
    "compositions",
    "compositions_by_year",
    "cpue_index",
    "cpue_influence",
    "cpue_residuals",
    "data",
    "deviations",
    "fits_at_age",
    "hindcast",
    "index_residuals",
    "indices",
    "jitter",
    "kobe",
    "mean_age",
    "mean_length",
    "overview",
    "posterior",
    "posterior_kobe",
    "posterior_series",
    "prior_posterior",
    "production",
    "profile",
    "projections",
    "residuals",
    "retro",
    "selectivity",
    "series",
    "stock_recruit",
    "surface",
    "traces",
    "unfished",
    "yield_curve",
    "yield_per_recruit",
]
