"""The files of the official JJM program: its inputs (`.ctl`, `.dat`) and its results."""

from jjm.io.formats.jjm.control import read_control
from jjm.io.formats.jjm.par import ParFile, read_par
from jjm.io.formats.jjm.write import write_control

__all__ = ["ParFile", "read_control", "read_par", "write_control"]
