"""The one reader of tables: CSV and xlsx files as people save them, checked cell by cell."""

from jjm.io.tables.columns import Column
from jjm.io.tables.read import read_table
from jjm.io.tables.table import Table

__all__ = ["Column", "Table", "read_table"]
