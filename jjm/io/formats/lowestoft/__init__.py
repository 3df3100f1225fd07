"""Lowestoft tables, and the `model.cfg` of the R package SAM."""

from jjm.io.formats.lowestoft.folder import holds_stock
from jjm.io.formats.lowestoft.stock import read_stock

__all__ = ["holds_stock", "read_stock"]
