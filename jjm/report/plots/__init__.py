"""`jjm.plots`: each function takes a result, or its folder, and returns a matplotlib figure."""

from jjm.report.plots.advice import projections
from jjm.report.plots.bayes import bayesian_sensitivity, posterior, posterior_series, prior_posterior
from jjm.report.plots.cpue import cpue_index, cpue_influence, cpue_residuals
from jjm.report.plots.curves import production, selectivity, stock_recruit, yield_curve, yield_per_recruit
from jjm.report.plots.diagnostics import hindcast, jitter, profile, retro, surface
from jjm.report.plots.observations import (
    composition_residuals,
    compositions,
    compositions_by_year,
    index_residuals,
    indices,
    mean_age,
    mean_length,
)
from jjm.report.plots.stock import catch, compare, kobe, overview, series, unfished

__all__ = [
    "bayesian_sensitivity",
    "catch",
    "compare",
    "composition_residuals",
    "compositions",
    "compositions_by_year",
    "cpue_index",
    "cpue_influence",
    "cpue_residuals",
    "hindcast",
    "index_residuals",
    "indices",
    "jitter",
    "kobe",
    "mean_age",
    "mean_length",
    "overview",
    "posterior",
    "posterior_series",
    "prior_posterior",
    "production",
    "profile",
    "projections",
    "retro",
    "selectivity",
    "series",
    "stock_recruit",
    "surface",
    "unfished",
    "yield_curve",
    "yield_per_recruit",
]
