"""Catch rules tested against a simulated stock, with the assessment refitted every year."""

from jjm.analysis.closed_loop.result import ClosedLoop
from jjm.analysis.closed_loop.run import closed_loop

__all__ = ["ClosedLoop", "closed_loop"]
