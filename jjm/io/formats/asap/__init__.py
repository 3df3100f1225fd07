"""The input file of ASAP3, the Age Structured Assessment Program of the NOAA Fisheries Toolbox."""

from jjm.io.formats.asap.fields import is_asap
from jjm.io.formats.asap.specification import read_asap

__all__ = ["is_asap", "read_asap"]
