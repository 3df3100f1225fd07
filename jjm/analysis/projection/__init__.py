"""Projections, the risk table and harvest rules, for any model that has a `projector`."""

from jjm.analysis.projection.result import Projection
from jjm.analysis.projection.rules import IndexRule, Seen
from jjm.analysis.projection.run import project

__all__ = ["IndexRule", "Projection", "Seen", "project"]
