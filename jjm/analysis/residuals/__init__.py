"""One-step-ahead residuals."""

from jjm.analysis.residuals.table import residuals

__all__ = ["residuals"]
