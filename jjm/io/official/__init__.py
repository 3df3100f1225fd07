"""The files of the official JJM program: its inputs (`.ctl`, `.dat`) and its results."""

from jjm.io.official.control import read_control
from jjm.io.official.par import ParFile, read_par

__all__ = ["ParFile", "read_control", "read_par"]
