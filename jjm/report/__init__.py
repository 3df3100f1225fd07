"""Plots and the HTML report."""

from jjm.report import plots

__all__ = ["plots"]
